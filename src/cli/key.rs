//! `linkzone key`.

use std::io::{self, Write};

use serde_json::json;

use super::{ConfigOptions, Failure, print_table};
use crate::delegation::key_file::KeyFile;
use crate::dnssec::{Key, Keyring};

#[derive(Debug, clap::Subcommand)]
pub(super) enum KeyCommand {
    /// Show the DNSSEC keys, and the stage of a rollover
    List {
        #[command(flatten)]
        source: ConfigOptions,
        /// Print each key as a line of JSON
        #[arg(long)]
        json: bool,
    },
    /// Start replacing the key; the running proxy carries that through
    Roll {
        #[command(flatten)]
        source: ConfigOptions,
        /// Retire the old key now, without waiting. Whoever still trusts only that one will find the zones bogus
        #[arg(long)]
        finish: bool,
    },
}

pub(super) fn run(command: KeyCommand) -> Result<(), Failure> {
    let (KeyCommand::List { source, .. } | KeyCommand::Roll { source, .. }) = &command;
    let config = source.load()?;
    if !config.has_zones() {
        return Err(Failure::Usage("there is no [[link]], and so no zone to sign; shares need no keys".into()));
    }
    if !config.dnssec.enabled {
        return Err(Failure::Usage("DNSSEC is off; set `enabled = true` under [dnssec]".into()));
    }
    let file = KeyFile::new(&config.state_dir);
    let keyring = file.read()?.ok_or_else(|| file.missing())?;
    let say = |text: &str| writeln!(io::stdout(), "{text}\n");
    let keyring = match (command, keyring.rollover.is_some()) {
        (KeyCommand::List { json: true, .. }, _) => return Ok(print_json(&keyring)?),
        (KeyCommand::List { .. }, _) => keyring,
        (KeyCommand::Roll { finish: true, .. }, false) => {
            return Err(Failure::Other("no rollover is under way".into()));
        }
        (KeyCommand::Roll { finish: true, .. }, true) => file.update(Keyring::finish)?,
        (KeyCommand::Roll { .. }, true) => {
            say("A rollover is under way already.")?;
            keyring
        }
        (KeyCommand::Roll { .. }, false) => {
            let key = file.generate()?;
            let keyring = file.update(|keyring| keyring.roll(key))?;
            say(
                "The rollover has begun. The proxy carries it through, and `sudo linkzone key list` shows how far it is.",
            )?;
            if !config.peers.is_empty() {
                say(&format!("Now copy {} to each peer.", file.path().display()))?;
            }
            keyring
        }
    };
    Ok(print_text(&keyring)?)
}

fn print_json(keyring: &Keyring) -> io::Result<()> {
    for (key, role) in keys_with_roles(keyring) {
        let line = json!({
            "tag": key.tag(),
            "algorithm": key.public().algorithm,
            "role": role,
            "stage": keyring.stage(),
            "waiting_for": waiting_for(keyring),
        });
        writeln!(io::stdout(), "{line}")?;
    }
    Ok(())
}

fn print_text(keyring: &Keyring) -> io::Result<()> {
    let mut rows = vec![["TAG", "ALGORITHM", "ROLE", "STAGE"].map(String::from)];
    for (key, role) in keys_with_roles(keyring) {
        rows.push([key.tag().to_string(), "ECDSAP256SHA256".into(), role.into(), keyring.stage().to_string()]);
    }
    print_table(&rows)?;
    for what in waiting_for(keyring) {
        writeln!(io::stdout(), "Waiting for {what}.")?;
    }
    Ok(())
}

fn keys_with_roles(keyring: &Keyring) -> impl Iterator<Item = (&Key, &'static str)> {
    let roles = if keyring.rollover.is_some() { ["old", "new"] } else { ["current", ""] };
    keyring.keys().zip(roles)
}

/// What keeps a rollover from its next stage.
fn waiting_for(keyring: &Keyring) -> Vec<String> {
    let left = keyring.deadline().filter(|left| !left.is_zero());
    let time = left.map(|left| format!("{} s more, for caches to expire", left.as_millis().div_ceil(1000)));
    keyring.waiting_for.iter().cloned().chain(time).collect()
}
