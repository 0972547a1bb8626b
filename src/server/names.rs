//! Keeps the names that shares have given out in the state directory, so that a twin keeps its name over a restart.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::{info, warn};

use super::ServeError;
use super::hub::Hub;
use crate::share::{Names, NamesError, Revision};
use crate::state;
use crate::support::lock;

const FILE: &str = "share-names.json";
/// The least time between two writes.
const ALIAS_GAP: Duration = Duration::from_secs(1);
/// The same if no alias has changed. Devices come and go all day, and a router's flash memory wears out.
const HOLDER_GAP: Duration = Duration::from_secs(3600);
/// When to try again after a write has failed.
const RETRY: Duration = Duration::from_secs(60);

/// Writes the names when they have changed.
#[derive(Clone)]
pub(super) struct Keeper {
    hub: Arc<Hub>,
    /// Locked during a write, so that the last one, at a stop, waits for one that is under way.
    file: Arc<Mutex<NamesFile>>,
}

struct NamesFile {
    state_dir: PathBuf,
    saved: Revision,
    /// Why the last write failed, if it did.
    failure: Option<String>,
}

/// The names that are stored in `state_dir`. A folder that is missing or closed to us has none.
pub fn read_names(state_dir: &Path) -> Result<Names, ServeError> {
    let path = state_dir.join(FILE);
    let unfit = |why: &dyn Display, remedy: &str| {
        let last_resort = "or move it away, after which devices of the same name may swap names";
        ServeError::Lasting(format!("cannot use {}: {why}; {remedy}, {last_resort}", path.display()))
    };
    match state::read(&path) {
        Ok(Some(text)) => Names::from_json(text.trim_start_matches('\u{feff}')).map_err(|error| match error {
            NamesError::Format(_) => unfit(&error, "run that release"),
            NamesError::Damaged(_) => unfit(&error, "correct or restore it"),
        }),
        Err(error) if path.symlink_metadata().is_ok() => match error.kind() {
            io::ErrorKind::PermissionDenied => Err(unfit(&error, &state::remedy(&path, &error))),
            _ => Err(unfit(&error, "make it a UTF-8 file")),
        },
        Ok(None) | Err(_) => Ok(Names::default()),
    }
}

impl Keeper {
    pub fn new(hub: Arc<Hub>, state_dir: PathBuf) -> Self {
        Self { hub, file: Arc::new(Mutex::new(NamesFile { state_dir, saved: Revision::default(), failure: None })) }
    }

    /// Saves each change when it is due, and sleeps while there is none.
    pub async fn run(self) -> ! {
        let mut saved = Revision::default();
        // The first write does not wait, so that a folder which cannot be written is soon known.
        let mut holders_due = Instant::now();
        loop {
            let revision = self.hub.with(|state, _| state.proxy.shares().names().revision());
            if revision == saved {
                self.hub.names_changed.notified().await;
            } else if revision.aliases == saved.aliases && Instant::now() < holders_due {
                timeout_at(holders_due, self.hub.names_changed.notified()).await.ok();
            } else if let Some(written) = self.save().await {
                (saved, holders_due) = (written, Instant::now() + HOLDER_GAP);
                sleep(ALIAS_GAP).await;
            } else {
                sleep(RETRY).await;
            }
        }
    }

    /// Saves what has changed, on a thread of its own. Returns the revision that is stored, unless that failed.
    pub async fn save(&self) -> Option<Revision> {
        let Self { hub, file } = self.clone();
        spawn_blocking(move || lock(&file).save(&hub)).await.ok()?
    }
}

impl NamesFile {
    fn save(&mut self, hub: &Hub) -> Option<Revision> {
        let changed = hub.with(|state, _| {
            let names = state.proxy.shares().names();
            (names.revision() != self.saved).then(|| (names.revision(), names.to_json()))
        });
        let Some((revision, text)) = changed else { return Some(self.saved) };
        if let Err(failure) = self.write(&text) {
            if self.failure.as_ref() != Some(&failure) {
                warn!("sharing goes on, but its names will not outlast a restart: {failure}");
            }
            self.failure = Some(failure);
            return None;
        }
        if self.failure.take().is_some() {
            info!("the names of the shares are saved again");
        }
        self.saved = revision;
        Some(revision)
    }

    fn write(&self, text: &str) -> Result<(), String> {
        // What we cannot read is not ours to replace.
        read_names(&self.state_dir).map_err(|error| error.to_string())?;
        let path = self.state_dir.join(FILE);
        state::write(&path, text, state::SECRET).map_err(|error| {
            let remedy = state::remedy(&path, &error);
            format!("cannot write {}: {error}; {remedy}", path.display())
        })
    }
}
