//! Who may ask, and what each client may see.
//!
//! `identity` works out who is asking, and `by_client` finds the rules for that client. Those make its [`View`], which
//! decides on each service through `by_service`.

mod by_client;
mod by_service;
mod explain;
mod identity;
mod ranges;
mod view;

use std::sync::{Mutex, OnceLock};

use self::by_client::RulesByClient;
use self::by_service::RulesByService;
pub use self::identity::Subject;
use self::ranges::Ranges;
pub use self::view::{View, Viewer};
use super::Affected;
use crate::config::{Clients, Config, Rule};
use crate::support::lock;

/// The `[[rule]]` tables and `allow`.
#[derive(Debug)]
pub struct Rules {
    rules: Vec<Rule>,
    /// Behind a lock, as it remembers the views that it is asked for.
    by_client: Mutex<RulesByClient>,
    /// The rules as the most favoured client could have them. Made when the status first needs it.
    most_lenient: OnceLock<RulesByService>,
    /// Who may ask, as it is written and as it is searched.
    allowed: Vec<Clients>,
    allow: Ranges,
    /// Whether clients outside the site are spared private addresses.
    has_realms: bool,
    /// The clients of a share need not be in `allow`.
    has_shares: bool,
}

impl Rules {
    pub(super) fn new(config: &Config) -> Self {
        let (rules, by_client, most_lenient, allowed) = Default::default();
        let allow = Ranges::new(&[]);
        let mut new = Self { rules, by_client, most_lenient, allowed, allow, has_realms: false, has_shares: false };
        new.configure(config);
        new
    }

    /// Follows `config`, and returns the clients to whom that may make a difference.
    pub(super) fn configure(&mut self, config: &Config) -> Affected {
        let (mut affected, has_realms) = (Affected::default(), config.address_realms && config.suppress_unusable);
        if config.rules != self.rules {
            lock(&self.by_client).replace(&config.rules);
            affected.add_audiences(&self.rules, &config.rules);
        }
        if config.allow != self.allowed || has_realms != self.has_realms {
            (self.allow, self.allowed) = (Ranges::new(&config.allow), config.allow.clone());
            affected = Affected::All;
        }
        // Equal rules may be on other lines now.
        (self.rules, self.most_lenient) = (config.rules.clone(), OnceLock::new());
        (self.has_realms, self.has_shares) = (has_realms, !config.shares.is_empty());
        affected
    }
}
