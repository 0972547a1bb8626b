//! `linkzone watch`.

use std::io::{self, Write};

use serde_json::json;

use super::Failure;
use super::domain::check_watch;
use super::server_options::{ConnectOptions, Notes};
use crate::client::{Client, Event, Name, Question, Record, Type};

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
    remote: ConnectOptions,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let question = Question::new(args.name, args.rtype);
    let print = if args.json { print_json } else { print_text };
    args.remote.run(async |client| {
        tokio::try_join!(check_watch(client, &question), follow(client, &question, print))?;
        Ok(())
    })
}

async fn follow(
    client: &Client,
    question: &Question,
    print: fn(Mark, &Record) -> io::Result<()>,
) -> Result<(), Failure> {
    let (mut watch, mut notes) = (client.watch(), Notes::default());
    watch.add(question.clone());
    loop {
        match watch.next().await.1 {
            Event::Added(record) => print(Mark { sign: '+', word: "added" }, &record)?,
            Event::Removed(record) => print(Mark { sign: '-', word: "removed" }, &record)?,
            Event::Status(status) => notes.status(status)?,
        }
    }
}

/// How a change is shown, in text and in JSON.
struct Mark {
    sign: char,
    word: &'static str,
}

fn print_text(mark: Mark, record: &Record) -> io::Result<()> {
    writeln!(io::stdout(), "{} {record}", mark.sign)
}

fn print_json(mark: Mark, record: &Record) -> io::Result<()> {
    let (name, rtype, data) = (record.name.readable(), record.rtype.to_string(), record.data_text());
    writeln!(io::stdout(), "{}", json!({ "event": mark.word, "name": name, "type": rtype, "data": data }))
}
