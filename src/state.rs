//! Files in the state directory.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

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

fn make_folder(path: &Path) -> io::Result<&Path> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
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
