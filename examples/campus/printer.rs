//! A printer: a process that runs the `mdns-sd` responder, which knows nothing of linkzone.

use std::{env, io};

use mdns_sd::{DaemonEvent, ServiceDaemon, ServiceInfo};

use crate::{Program, Result, network};

pub struct Printer(Program);

impl Printer {
    /// Returns once the printer has claimed its name.
    pub fn switch_on(name: &str, host: &str, address: &str, location: &str) -> Result<Self> {
        let program = Program::start(network::on("printers", "printer")?.args([name, host, address, location]))?;
        program.read_until("ready", |_| {})?;
        Ok(Self(program))
    }

    /// Lets it say goodbye.
    pub fn switch_off(mut self) -> Result {
        // Waiting closes its input.
        Ok(self.0.child.wait().map(drop)?)
    }

    /// Gives it no time to say anything.
    pub fn unplug(mut self) -> Result {
        Ok(self.0.child.kill()?)
    }
}

/// The printer's own process. It runs until its input is closed.
pub fn run() -> Result {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [name, host, address, location] = &arguments[..] else { return Err("a printer takes four arguments".into()) };
    let (host, txt) = (format!("{host}.local."), [("note", location)]);
    let service = ServiceInfo::new("_ipp._tcp.local.", name, &host, address, 631, &txt[..])?;
    let (whole_name, daemon) = (service.get_fullname().to_owned(), ServiceDaemon::new()?);
    let events = daemon.monitor()?;
    daemon.register(service)?;
    while !matches!(events.recv()?, DaemonEvent::Announce(..)) {}
    println!("ready");

    io::copy(&mut io::stdin(), &mut io::sink())?;
    daemon.unregister(&whole_name)?.recv()?;
    Ok(())
}
