//! A large wrong configuration file is refused within 256 MiB.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};

const LINK: &str = "[[link]]\ninterface = \"vlan10\"\ndomain = \"lab.example.com\"\n";
const LOG_LINE: &str = "Mar  3 09:15:02 gw dhcpd[812]: DHCPACK on 192.0.2.7 to 02:00:5e:10:00:01 via eth0\n";

/// `start`, and then `unit` for 8 MB.
fn huge(start: &str, unit: &str) -> String {
    start.to_owned() + &unit.repeat(8_000_000 / unit.len())
}

/// The binary in `folder`, with no network and 256 MiB of address space.
fn capped(folder: &Path, command: &str) -> Command {
    let mut capped = Command::new("unshare");
    capped.args((!geteuid().is_root()).then_some("--map-root-user"));
    capped.args(["--net", "prlimit", &format!("--as={}", 256 << 20), env!("CARGO_BIN_EXE_linkzone")]);
    // The C library would set aside 64 MiB of addresses for each thread, and there is a worker for each core.
    capped.env("MALLOC_ARENA_MAX", "1").env("TOKIO_WORKER_THREADS", "2");
    capped.args([command, "--config", "FILE"]).current_dir(folder);
    capped
}

#[track_caller]
fn assert_refused(command: &str, file: &str, words: &str) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("FILE"), file).unwrap();
    let output = capped(folder.path(), command).output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(error.len() < 1000, "an error of {} bytes for {:?}", error.len(), &file[..60]);
    assert!(output.status.code() == Some(2) && error.contains(words), "{:?}: {error}", &file[..60]);
}

#[test]
fn a_huge_wrong_file_is_refused_by_check_at_the_start_and_by_the_parent() {
    for command in ["check", "serve", "parent"] {
        for unit in [LOG_LINE, "=\n"] {
            assert_refused(command, &huge("", unit), "FILE, line 1: this is not valid TOML");
        }
    }
}

#[test]
fn a_huge_wrong_file_of_any_shape_is_refused_at_its_first_fault() {
    for (start, unit, words) in [
        ("", "=", "line 1: this is not valid TOML"),
        ("", "[", "line 1: this is not valid TOML"),
        ("", "a.", "line 1: this is not valid TOML"),
        ("", "\"a\",\"b\"\n", "line 1: this is not valid TOML"),
        ("[", "{\"a\":[1,2]},", "line 1: this is not valid TOML"),
        ("", "#\u{1}\n", "line 1: this is not valid TOML"),
        (LINK, "=\n", "line 4: this is not valid TOML"),
        ("", "[[package]]\nname = 'a'\n", "line 1, key `package`: there is no such key"),
        ("", "[[rule]]\nto = 'a'\n", "line 2, key `rule.to`: there is no such key"),
        ("", "contact = 1\n", "line 2, key `contact`: this is not valid TOML: duplicate key"),
        ("", "[listen]\n", "line 2, key `listen`: it is given twice; keep one [listen]"),
        ("", "[[link]]\n", "line 1, key `link`: the table is empty"),
        ("rule = [", "{},", "line 1, key `rule`: the table is empty"),
        ("allow = [", "1,", "line 1, key `allow`: it takes no such value"),
        ("", "\n", "there is no [[link]]"),
    ] {
        assert_refused("check", &huge(start, unit), words);
    }
    assert_refused("check", &(huge("hostname = '", "a.") + "'\n" + LINK), "line 1, key `hostname`: it is far too long");
}

struct Proxy(Child);

impl Drop for Proxy {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[test]
fn a_proxy_refuses_to_reload_a_huge_wrong_file_and_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let good = "state-dir = 'state'\nlisten.status = false\n[[share]]\nservices = 'cast'\nfrom = 'a'\nto = 'b'\n";
    fs::write(folder.path().join("FILE"), good).unwrap();
    let mut proxy = Proxy(capped(folder.path(), "serve").stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(proxy.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    let mut next_with = |word: &str| log.find(|line| line.contains(word)).expect("the proxy has ended");
    next_with("no DNS port is opened");
    let refusal = "not reloaded, the old configuration stays in force: FILE, line 1";
    for (file, words) in [(huge("", LOG_LINE), refusal), (huge("", "=\n"), refusal), (good.into(), "reloaded the")] {
        fs::write(folder.path().join("FILE"), file).unwrap();
        kill(Pid::from_raw(proxy.0.id().cast_signed()), Signal::SIGHUP).unwrap();
        let line = next_with("reloaded");
        assert!(line.contains(words), "{line}");
    }
}
