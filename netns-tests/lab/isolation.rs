//! Re-executes one test inside fresh namespaces.
//!
//! The test harness has threads, and a process with threads cannot enter a user namespace, hence the second process.
//! It is process 1 of its PID namespace, so the kernel ends everything that it started when it exits.

use std::path::Path;
use std::process::{self, Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, io, panic, thread};

use nix::unistd::sethostname;

use super::process::output_of;

/// Names the test's folder, and tells the inner process that it is the inner one.
const FOLDER_VARIABLE: &str = "LINKZONE_LAB_FOLDER";
/// Written after the body returns. Exit status 0 is no proof, as a filter that matches no test gives that too.
const RECEIPT: &str = "passed";
const TIME_LIMIT: Duration = Duration::from_secs(90);

pub fn isolate(body: impl FnOnce(&Path)) {
    match env::var_os(FOLDER_VARIABLE) {
        Some(folder) => run_inside(Path::new(&folder), body),
        None => supervise(thread::current().name().expect("the harness names each thread after its test")),
    }
}

fn supervise(test: &str) {
    let folder = tempfile::Builder::new().prefix("linkzone-lab-").tempdir().unwrap();
    let folder = folder.path();
    let output = fs::File::create(folder.join("test.log")).unwrap();
    let mut inner = unshare()
        .arg(env::current_exe().unwrap())
        .args([test, "--exact", "--include-ignored", "--nocapture"])
        .env(FOLDER_VARIABLE, folder)
        .env("HOME", folder)
        .env("XDG_STATE_HOME", folder)
        // An ordinary user's PATH often lacks the folders that hold `ip` and the daemons.
        .env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default()))
        .stdin(Stdio::piped())
        .stdout(output.try_clone().unwrap())
        .stderr(output)
        .spawn()
        .unwrap();

    let fault = match wait_or_kill(&mut inner) {
        None => format!("was still running after {TIME_LIMIT:?}"),
        Some(status) if !status.success() => format!("failed ({status})"),
        Some(_) if !folder.join(RECEIPT).exists() => "was never run".to_owned(),
        Some(_) => return,
    };
    print_logs(folder);
    panic!("{test} {fault}; its logs are above");
}

/// `unshare`, ready for a program and its arguments.
fn unshare() -> Command {
    let command = |extra: &[&str]| {
        let mut command = Command::new("unshare");
        command.args(["--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]).args(extra);
        command
    };
    // Root does without a user namespace, in which it could not read a checkout that belongs to someone else.
    let choices: [&[&str]; 2] = [&[], &["--user", "--map-root-user"]];
    let mut refusal = String::new();
    for extra in choices {
        let probe = command(extra).arg("true").output().expect("these tests need `unshare`, from util-linux");
        if probe.status.success() {
            return command(extra);
        }
        refusal = String::from_utf8_lossy(&probe.stderr).into_owned();
    }
    panic!("cannot make namespaces: {refusal}Run the tests as root, or allow unprivileged user namespaces.");
}

fn wait_or_kill(child: &mut Child) -> Option<ExitStatus> {
    let deadline = Instant::now() + TIME_LIMIT;
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait().unwrap() {
            return Some(status);
        }
        thread::sleep(Duration::from_millis(20));
    }
    child.kill().unwrap();
    child.wait().unwrap();
    None
}

fn print_logs(folder: &Path) {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    for folder in paths.iter().filter(|path| path.join("linkzone.toml").exists()) {
        print_logs(folder);
    }
    for path in paths.iter().filter(|path| path.extension().is_some_and(|extension| extension == "log")) {
        let text = fs::read(path).unwrap();
        if !text.is_empty() {
            println!("==> {} <==\n{}", path.file_name().unwrap().display(), String::from_utf8_lossy(&text));
        }
    }
}

fn run_inside(folder: &Path, body: impl FnOnce(&Path)) {
    assert_eq!(process::id(), 1, "{FOLDER_VARIABLE} is set outside a lab; unset it");
    exit_with_supervisor();
    exit_on_any_panic();
    hide_machine_configuration(folder);
    body(folder);
    fs::write(folder.join(RECEIPT), "").unwrap();
}

/// The supervisor holds the other end of standard input, which closes however it dies.
fn exit_with_supervisor() {
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(1);
    });
}

/// A panic on a background thread, such as a responder's, would otherwise go unnoticed.
fn exit_on_any_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
}

fn hide_machine_configuration(folder: &Path) {
    sethostname("gateway").unwrap();
    let (resolv_conf, empty) = (folder.join("resolv.conf"), folder.join("empty"));
    fs::write(&resolv_conf, "nameserver 127.0.0.1\n").unwrap();
    fs::create_dir(&empty).unwrap();
    for (ours, theirs) in [(&resolv_conf, "/etc/resolv.conf"), (&empty, "/etc/linkzone")] {
        if Path::new(theirs).exists() {
            output_of(Command::new("mount").args(["--no-mtab", "--bind"]).arg(ours).arg(theirs));
        }
    }
}
