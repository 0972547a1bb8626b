//! `linkzone watch`.

use std::io::{self, Write};

use serde_json::json;

use super::Failure;
use super::remote::{Notes, Remote};
use crate::client::{Event, Name, Question, Type};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The owner of the records
    name: Name,
    /// Their type, such as PTR, SRV, TXT, A, AAAA or ANY
    #[arg(value_name = "TYPE")]
    rtype: Type,
    /// Print each change as a line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    args.remote.run(async |client| {
        let (mut watch, mut notes) = (client.watch(), Notes::default());
        watch.add(Question::new(args.name, args.rtype));
        loop {
            let (mark, event, record) = match watch.next().await.1 {
                Event::Added(record) => ('+', "added", record),
                Event::Removed(record) => ('-', "removed", record),
                Event::Status(status) => {
                    notes.status(status)?;
                    continue;
                }
            };
            if args.json {
                let (name, rtype, data) = (record.name.readable(), record.rtype.to_string(), record.data_text());
                writeln!(io::stdout(), "{}", json!({ "event": event, "name": name, "type": rtype, "data": data }))?;
            } else {
                writeln!(io::stdout(), "{mark} {record}")?;
            }
        }
    })
}
