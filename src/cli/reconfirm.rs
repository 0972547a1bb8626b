//! `linkzone reconfirm`.

use std::io::{self, Write};

use serde_json::json;

use super::Failure;
use super::domain::{DomainState, domain_of_service};
use super::server_options::{ConnectOptions, note, quoted};
use crate::client::{Name, Question, Type, Verdict};
use crate::wire::Shape;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The service's whole name, such as "Front Desk._ipp._tcp.lab.example.com"
    #[arg(value_parser = parse_instance)]
    instance: Name,
    /// Print the verdict as a line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: ConnectOptions,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let server_option = args.remote.server_option();
    let domain = domain_of_service(&args.instance).unwrap_or_else(Name::root);
    args.remote.run(async |client| {
        let (name, question) = (args.instance.readable(), Question::new(args.instance, Type::SRV));
        let mut records = client.query(&question).await?;
        records.retain(|record| record.rtype == Type::SRV);
        if records.is_empty() {
            let complaint = DomainState::of(client, &domain).await.complaint(&domain).unwrap_or_else(|| {
                let command = format!("linkzone browse {} --json{server_option}", quoted(&domain.readable()));
                format!("there is no service {name}; `{command}` gives the whole names")
            });
            return Err(Failure::Other(complaint));
        }
        if !args.json {
            note("the device has ten seconds to answer");
        }
        let mut is_gone = true;
        for record in &records {
            is_gone &= client.reconfirm(record).await? == Verdict::Gone;
        }
        let line = match is_gone {
            _ if args.json => json!({ "name": name, "gone": is_gone }).to_string(),
            true => format!("{name} did not answer, and is removed."),
            false => format!("{name} is still there."),
        };
        Ok(writeln!(io::stdout(), "{line}")?)
    })
}

fn parse_instance(text: &str) -> Result<Name, String> {
    let name = text.parse::<Name>().map_err(|why| why.to_string())?;
    let is_instance = Shape::of(&name.labels().take(3).collect::<Vec<_>>()) == Shape::Instance;
    is_instance.then_some(name).ok_or_else(|| r"give INSTANCE._TYPE._tcp.DOMAIN; a dot within INSTANCE is \.".into())
}
