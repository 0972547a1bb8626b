//! Gives lines their priority when standard error is systemd's journal (sd-daemon(3)).

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;

use tracing::Level;

static IS_STDERR: LazyLock<bool> = LazyLock::new(|| {
    // The variable alone proves nothing: it is inherited by programs whose output goes elsewhere.
    let Ok(journal) = std::env::var("JOURNAL_STREAM") else { return false };
    let stderr = io::stderr().as_fd().try_clone_to_owned().and_then(|stderr| File::from(stderr).metadata());
    stderr.is_ok_and(|stderr| journal == format!("{}:{}", stderr.dev(), stderr.ino()))
});

/// Whether standard error is the journal.
pub fn is_stderr() -> bool {
    *IS_STDERR
}

/// `text` as it is to be written to standard error. The journal takes each line by itself, so each gets the mark.
pub fn marked(level: Level, text: &str) -> String {
    if !is_stderr() {
        return text.to_owned();
    }
    let priority = match level {
        Level::ERROR => 3,
        Level::WARN => 4,
        Level::INFO => 6,
        _ => 7,
    };
    text.split_inclusive('\n').map(|line| format!("<{priority}>{line}")).collect()
}
