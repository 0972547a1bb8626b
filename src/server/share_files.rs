//! Keeps in the state directory what shares must know after a restart: the names of the devices, and what the clients
//! of each link have asked and been told.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::{info, warn};

use super::ServeError;
use super::daemon::Daemon;
use crate::delegation::unix_time;
use crate::share::{FileError, Memory, Names, Revision};
use crate::state;
use crate::support::lock;

const NAMES: &str = "share-names.json";
const CLIENTS: &str = "share-clients.json";
/// The least time between two writes of the names.
const ALIAS_GAP: Duration = Duration::from_secs(1);
/// The same if no alias has changed. Devices come and go all day, and a router's flash memory wears out.
const DEVICE_GAP: Duration = Duration::from_secs(3600);
/// When to try again after a write has failed.
const RETRY: Duration = Duration::from_secs(60);
/// The clients are saved at a stop. Against a crash they are also saved after a change, at first soon and then ever
/// later, from the first of these to the second.
const CLIENT_GAPS: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(900));

/// Writes the files when they have changed.
#[derive(Clone)]
pub(super) struct ShareFiles {
    daemon: Arc<Daemon>,
    /// Locked during a write, so that the last one, at a stop, waits for one that is under way.
    files: Arc<Mutex<Files>>,
}

struct Files {
    state_dir: PathBuf,
    names: Revision,
    clients: u64,
    /// Why the last write of each failed, if it did.
    failures: [Option<String>; 2],
}

/// The names that are stored in `state_dir`. A folder that is missing or closed to us has none.
pub fn read_names(state_dir: &Path) -> Result<Names, ServeError> {
    let path = state_dir.join(NAMES);
    let unfit = |why: &dyn Display, remedy: &str| {
        let last_resort = "or move it away, after which devices of the same name may swap names";
        ServeError::Lasting(format!("cannot use {}: {why}; {remedy}, {last_resort}", path.display()))
    };
    match state::read(&path) {
        Ok(Some(text)) => Names::from_json(text.trim_start_matches('\u{feff}')).map_err(|error| match error {
            FileError::Format(_) => unfit(&error, "run that release"),
            FileError::Damaged(_) => unfit(&error, "correct or restore it"),
        }),
        Err(error) if path.symlink_metadata().is_ok() => match error.kind() {
            io::ErrorKind::PermissionDenied => Err(unfit(&error, &state::remedy(&path, &error))),
            _ => Err(unfit(&error, "make it a UTF-8 file")),
        },
        Ok(None) | Err(_) => Ok(Names::default()),
    }
}

/// What the last run knew of the clients. They ask again within an hour, so a file that cannot be used is no reason
/// not to start.
pub(super) fn read_clients(state_dir: &Path) -> Memory {
    let path = state_dir.join(CLIENTS);
    let memory = match state::read(&path) {
        Ok(Some(text)) => Memory::from_json(std::time::Instant::now(), &text).map_err(|error| error.to_string()),
        Err(error) if path.symlink_metadata().is_ok() => Err(error.to_string()),
        Ok(None) | Err(_) => Ok(Memory::default()),
    };
    memory.unwrap_or_else(|why| {
        warn!("cannot use {}: {why}; clients that are browsing hear of changes once they ask again", path.display());
        Memory::default()
    })
}

impl ShareFiles {
    pub fn new(daemon: Arc<Daemon>, state_dir: PathBuf) -> Self {
        let files = Files { state_dir, names: Revision::default(), clients: 0, failures: [None, None] };
        Self { daemon, files: Arc::new(Mutex::new(files)) }
    }

    /// Saves each change of the names when it is due, and sleeps while there is none.
    pub async fn keep_names(self) -> ! {
        let mut saved = Revision::default();
        // The first write does not wait, so that a folder which cannot be written is soon known.
        let mut devices_due = Instant::now();
        loop {
            let revision = self.daemon.with(|state, _| state.proxy.shares().names().revision());
            if revision == saved {
                self.daemon.names_changed.notified().await;
            } else if revision.aliases == saved.aliases && Instant::now() < devices_due {
                timeout_at(devices_due, self.daemon.names_changed.notified()).await.ok();
            } else if let Some(written) = self.with_files(Files::save_names).await.flatten() {
                (saved, devices_due) = (written, Instant::now() + DEVICE_GAP);
                sleep(ALIAS_GAP).await;
            } else {
                sleep(RETRY).await;
            }
        }
    }

    /// The same for the clients.
    pub async fn keep_clients(self) -> ! {
        let mut gap = CLIENT_GAPS.0;
        loop {
            self.daemon.clients_changed.notified().await;
            sleep(gap).await;
            gap = CLIENT_GAPS.1.min(gap * 2);
            // A client may ask again before the next write.
            self.with_files(move |files, daemon| files.save_clients(daemon, Some(gap))).await;
        }
    }

    /// Saves what has changed, for a stop.
    pub async fn save(&self) {
        self.with_files(|files, daemon| (files.save_names(daemon), files.save_clients(daemon, None))).await;
    }

    /// Runs `work` on a thread of its own.
    async fn with_files<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Files, &Daemon) -> T + Send + 'static,
    ) -> Option<T> {
        let Self { daemon, files } = self.clone();
        spawn_blocking(move || work(&mut lock(&files), &daemon)).await.ok()
    }
}

impl Files {
    /// Returns the revision that is stored, unless the write failed.
    fn save_names(&mut self, daemon: &Daemon) -> Option<Revision> {
        let changed = daemon.with(|state, now| {
            // The wall clock may have been set since the start.
            state.proxy.shares_mut().set_time(now, unix_time());
            let names = state.proxy.shares().names();
            (names.revision() != self.names).then(|| (names.revision(), names.to_json()))
        });
        let Some((revision, text)) = changed else { return Some(self.names) };
        // What we cannot read is not ours to replace.
        let outcome =
            read_names(&self.state_dir).map_err(|error| error.to_string()).and_then(|_| self.write(NAMES, &text));
        report(&mut self.failures[0], outcome, "names").then(|| self.names = revision)?;
        Some(revision)
    }

    /// With `slack`, every question is dated that much later.
    fn save_clients(&mut self, daemon: &Daemon, slack: Option<Duration>) {
        let changed = daemon.with(|state, now| {
            let (shares, date) = (state.proxy.shares(), unix_time() + slack.unwrap_or_default().as_secs());
            let is_due = shares.memory_revision() != self.clients || (slack.is_none() && self.clients > 0);
            is_due.then(|| (shares.memory_revision(), shares.memory(now, date)))
        });
        let Some((revision, text)) = changed else { return };
        let outcome = self.write(CLIENTS, &text);
        report(&mut self.failures[1], outcome, "clients").then(|| self.clients = revision);
    }

    fn write(&self, file: &str, text: &str) -> Result<(), String> {
        let path = self.state_dir.join(file);
        state::write(&path, text, state::SECRET).map_err(|error| {
            let remedy = state::remedy(&path, &error);
            format!("cannot write {}: {error}; {remedy}", path.display())
        })
    }
}

/// Logs `outcome` if it differs from the `last`, and returns whether it is a success.
fn report(last: &mut Option<String>, outcome: Result<(), String>, what: &str) -> bool {
    let failure = outcome.err();
    match &failure {
        _ if failure == *last => {}
        Some(failure) => warn!("sharing goes on, but its {what} will not outlast a restart: {failure}"),
        None => info!("the {what} of the shares are saved again"),
    }
    *last = failure;
    last.is_none()
}
