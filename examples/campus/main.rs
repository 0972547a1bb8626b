//! A small campus: printers on one subnet, a laptop on another, and linkzone on the router between them, with
//! both a share and a zone.
//!
//! `cargo run --example campus` needs iproute2 and util-linux, but no root. It all happens in private namespaces with
//! no link outward, which vanish when it ends. Each program on that network is this one, run again in another role.

mod network;
mod printer;

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{env, fs, thread};

use self::printer::Printer;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const ROLE: &str = "LINKZONE_CAMPUS_ROLE";
const CONFIG: &str = r#"
hostname = "router.example.com"
state-dir = "/run/linkzone"

[[share]]
services = ["printing"]
from = ["lab"]
to = ["office"]

[[link]]
interface = "lab"
domain = "lab.example.com"
"#;
const ROUTER: &str = "10.0.2.1";
const CERTIFICATE: &str = "/run/linkzone/tls-cert.pem";
const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> ExitCode {
    let result = match env::var(ROLE).as_deref() {
        Ok("linkzone") => return linkzone::main(),
        Ok("printer") => printer::run(),
        Ok("campus") => tell_the_story(),
        _ => network::isolate("campus"),
    };
    result.inspect_err(|error| eprintln!("campus: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn tell_the_story() -> Result {
    network::build()?;
    fs::write("/run/linkzone.toml", CONFIG)?;
    let proxy = Program::start(network::on("router", "linkzone")?.args(["serve", "--config", "/run/linkzone.toml"]))?;
    for _ in ["lab", "office"] {
        proxy.read_until(" is up", |_| {})?;
    }
    let _desk = Printer::switch_on("Front Desk", "desk", "10.0.1.11", "Lobby")?;
    let plotter = Printer::switch_on("Plotter", "plotter", "10.0.1.12", "Room 101")?;

    println!("# The printers are on 10.0.1.0/24. This laptop is on 10.0.2.0/24, where no multicast of theirs arrives.");
    println!("# Through a share, it finds them by plain mDNS, as a phone or a print dialog does.");
    laptop(&["browse", "local"])?.show_until("Plotter")?;

    println!("\n# Through a zone, it finds them by DNS, as it could from anywhere.");
    laptop(&["browse", "lab.example.com", "--server", ROUTER])?.show_until("Plotter")?;

    println!("\n# The same list, live.");
    let browse =
        laptop(&["browse", "_ipp._tcp", "lab.example.com", "--watch", "--ca", CERTIFICATE, "--server", ROUTER])?;
    browse.show_until("+  Plotter")?;

    println!("\n# A printer is switched on.");
    let photo = Printer::switch_on("Photo", "photo", "10.0.1.13", "Studio")?;
    browse.show_until("+  Photo")?;

    println!("\n# It is switched off, and says goodbye.");
    photo.switch_off()?;
    browse.show_until("-  Photo")?;

    println!("\n# The plotter loses power, and says nothing. Someone who cannot print disputes it.");
    plotter.unplug()?;
    laptop(&["reconfirm", "Plotter._ipp._tcp.lab.example.com", "--ca", CERTIFICATE, "--server", ROUTER])?
        .show_until("is removed")?;

    println!("\n# Every live browse hears of that.");
    browse.show_until("-  Plotter")
}

/// Shows a command, and runs it on the laptop.
fn laptop(arguments: &[&str]) -> Result<Program> {
    println!("$ linkzone {}", arguments.join(" "));
    Program::start(network::on("laptop", "linkzone")?.args(arguments))
}

/// A running program, and the lines of both its outputs.
struct Program {
    child: Child,
    lines: Receiver<String>,
}

impl Program {
    fn start(command: &mut Command) -> Result<Self> {
        let (reader, writer) = std::io::pipe()?;
        let child = command.stdin(Stdio::piped()).stdout(writer.try_clone()?).stderr(writer).spawn()?;
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            BufReader::new(reader).lines().map_while(|it| it.ok()).try_for_each(|it| sender.send(it))
        });
        Ok(Self { child, lines })
    }

    fn show_until(&self, text: &str) -> Result {
        self.read_until(text, |line| println!("{line}"))
    }

    /// Passes lines to `show`, up to the first that holds `text`.
    fn read_until(&self, text: &str, show: impl Fn(&str)) -> Result {
        let mut seen = String::new();
        while let Ok(line) = self.lines.recv_timeout(PATIENCE) {
            show(&line);
            if line.contains(text) {
                return Ok(());
            }
            seen += &format!("\n{line}");
        }
        Err(format!("a program did not say {text:?}, but:{seen}").into())
    }
}
