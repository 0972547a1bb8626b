//! Files in the state directory.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

/// The mode of a file that holds a private key.
pub const SECRET: u32 = 0o600;
/// The mode of any other.
pub const PUBLIC: u32 = 0o644;

/// The file's text, or `None` if there is no such file. A link that leads nowhere is an error, not an absence.
pub fn read(path: &Path) -> io::Result<Option<String>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => Ok(None),
        other => other.map(Some),
    }
}

/// Writes the file so that after a crash it is either whole or as it was.
pub fn write(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    let folder = make_folder(path)?;
    let draft = path.with_added_extension("new");
    fs::remove_file(&draft).ok();
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?;
    hand_over(&file, folder)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(folder)?.sync_all()
}

/// Keeps other processes from changing the files beside `path` until the result is dropped.
pub fn lock(path: &Path) -> io::Result<File> {
    let folder = File::open(make_folder(path)?)?;
    folder.lock().map(|()| folder)
}

/// The state directory that systemd has made, if this process runs under one of our units.
pub fn unit_folder() -> Option<PathBuf> {
    std::env::var_os("STATE_DIRECTORY").map(PathBuf::from)
}

/// What to do when reading or writing `path` has met with `error`.
///
/// It never says to become the unit's user: systemd keeps the folder behind one that only root may enter.
pub fn remedy(path: &Path, error: &io::Error) -> String {
    let folder = folder_of(path);
    let is_ours = |path: &Path| path.metadata().is_ok_and(|file| file.uid() == geteuid().as_raw());
    let (file_word, folder_word) = (quoted(path), quoted(folder));
    match (error.kind(), unit_folder()) {
        (io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded, _) => "make room on its disk".to_owned(),
        (io::ErrorKind::InvalidData | io::ErrorKind::IsADirectory, _) => "restore the file from a backup".to_owned(),
        (io::ErrorKind::PermissionDenied, _) if is_ours(folder) => {
            if path.exists() && File::open(path).is_err() {
                format!("run `sudo chown --reference={folder_word} {file_word} && sudo chmod 600 {file_word}`")
            } else {
                format!("run `sudo chmod u+rwx {folder_word}`")
            }
        }
        (_, Some(own)) if !folder.starts_with(&own) => {
            let own = own.display();
            format!(
                "the service may write only in {own}, so remove `state-dir`, and move any files of {folder_word} there"
            )
        }
        // The proxy's own folder is there, and another would not have its keys.
        (io::ErrorKind::PermissionDenied, None) if folder.symlink_metadata().is_ok() => "run this with sudo".to_owned(),
        (io::ErrorKind::PermissionDenied, None) => {
            "run this with sudo, or set `state-dir` to a folder that this user may write".to_owned()
        }
        _ => "set `state-dir` to a folder that can be written".to_owned(),
    }
}

/// `path` as one word of a shell command.
pub fn quoted(path: impl AsRef<Path>) -> String {
    let text = path.as_ref().to_string_lossy();
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        text.into_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn make_folder(path: &Path) -> io::Result<&Path> {
    let folder = folder_of(path);
    DirBuilder::new().recursive(true).mode(0o755).create(folder).map(|()| folder)
}

/// What root writes, as with `sudo linkzone key roll`, must stay readable to the user who owns the folder.
fn hand_over(file: &File, folder: &Path) -> io::Result<()> {
    let owner = folder.metadata()?;
    if file.metadata()?.uid() == 0 && owner.uid() != 0 {
        fchown(file, Some(owner.uid()), Some(owner.gid()))
    } else {
        Ok(())
    }
}
