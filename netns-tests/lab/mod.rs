//! A router, the hosts wired to it, and the programs that run on them.

mod host;
mod isolation;
mod process;
mod proxy;
mod subnet;
mod wait;
mod wiring;

use std::fs;
use std::path::{Path, PathBuf};

pub use host::Host;
pub use process::Process;
pub use subnet::{Family, HOST_INTERFACE, Subnet};
pub use wait::{PATIENCE, eventually, within};

/// Runs the body of the calling test in a lab of its own. Call it once, as the whole of the test.
pub fn run(test: impl FnOnce(&Lab)) {
    isolation::isolate(|folder| test(&Lab { router: Host::new(), folder: folder.to_owned() }));
}

pub struct Lab {
    pub router: Host,
    folder: PathBuf,
}

impl Lab {
    /// The same lab with `router` at its centre, whose files are in the folder `name`.
    pub fn around(&self, router: Host, name: &str) -> Self {
        let folder = self.path(name);
        fs::create_dir_all(&folder).unwrap();
        Self { router, folder }
    }

    /// A path in the test's temporary folder.
    pub fn path(&self, file: impl AsRef<Path>) -> PathBuf {
        self.folder.join(file)
    }

    /// Writes a file in the test's temporary folder.
    pub fn write(&self, file: impl AsRef<Path>, content: &str) -> PathBuf {
        let path = self.path(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }
}
