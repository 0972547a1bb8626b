//! Three machines in network namespaces: printers ─ router ─ laptop.

use std::env;
use std::process::Command;

use crate::{ROLE, Result};

const WIRING: &str = r#"
    set -e
    mount --no-mtab --types tmpfs tmpfs /run
    on() { machine=$1; shift; nsenter --net=/run/netns/$machine "$@"; }
    for machine in router printers laptop; do
        ip netns add $machine
        on $machine ip link set lo up
    done
    wire() {
        on router ip link add $1 type veth peer name eth0 netns $2
        on router ip address add $3.1/24 dev $1
        on router ip link set $1 up
        on $2 ip address add $3.2/24 dev eth0
        on $2 ip link set eth0 up
        until on $2 ip link show eth0 | grep -q 'state UP'; do sleep 0.1; done
    }
    wire lab printers 10.0.1
    wire office laptop 10.0.2
"#;

/// Runs this program again in `role`, as process 1 of new namespaces: when it ends, so does all that it started.
pub fn isolate(role: &str) -> Result {
    let mut unshare = Command::new("unshare");
    unshare.args(["--user", "--map-root-user", "--net", "--mount", "--pid", "--fork", "--kill-child"]);
    // An ordinary user's PATH often lacks the folder that holds `ip`.
    unshare.env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH")?));
    run(unshare.arg(env::current_exe()?).env(ROLE, role)).map_err(|error| {
        format!("{error}. If it could not start: it needs iproute2, util-linux and user namespaces").into()
    })
}

pub fn build() -> Result {
    run(Command::new("sh").args(["-c", WIRING]))
}

/// This program in `role` on `machine`, ready for its arguments.
pub fn on(machine: &str, role: &str) -> Result<Command> {
    let mut command = Command::new("nsenter");
    command.arg(format!("--net=/run/netns/{machine}")).arg(env::current_exe()?).env(ROLE, role);
    Ok(command)
}

fn run(command: &mut Command) -> Result {
    let program = command.get_program().display().to_string();
    let status = command.status().map_err(|error| format!("cannot run {program}: {error}"))?;
    if status.success() { Ok(()) } else { Err(format!("{program} failed ({status})").into()) }
}
