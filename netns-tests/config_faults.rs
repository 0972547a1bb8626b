//! What still works while the configuration file is wrong.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::lab::{self, Lab, Process, eventually};

const SHARE: &str = "[[share]]\nservices = 'printing'\nfrom = 'lan1'\nto = 'lan2'\n";
const STATUS: [&str; 3] = ["status", "--config", "linkzone.toml"];

fn serve(lab: &Lab, config: &str) -> Process {
    let proxy = lab.proxy().config(config).spawn();
    eventually(|| {
        let mut status = lab.linkzone(&lab.router, &STATUS);
        status.wait_for_exit().success().then_some(()).ok_or(status.log())
    });
    proxy
}

#[test]
fn status_finds_its_listener_in_a_file_with_a_typo() {
    lab::run(|lab| {
        let good = format!("[listen]\nstatus = '127.0.0.1:8099' # moved\n{SHARE}");
        let _proxy = serve(lab, &good);

        for file in [
            good.replace("from", "form").into_bytes(),
            good.replace("[listen]", "[listen").into_bytes(),
            good.replace("'127.0.0.1:8099'", "127.0.0.1:8099").into_bytes(),
            format!("allow = ['local'\n#status = '127.0.0.1:1'\n{good}").into_bytes(),
            format!("listen = {{ dns-port = 0, Status = \"127.0.0.1:8099\" }}\n{SHARE}").into_bytes(),
            format!("negative-wait = 1,5\nlisten.status = '0.0.0.0:8099'\n{SHARE}").into_bytes(),
            [b"# B\xfcro\n", good.as_bytes()].concat(),
        ] {
            fs::write(lab.path("linkzone.toml"), file).unwrap();
            let status = lab.linkzone(&lab.router, &STATUS).exits_with(0);
            let notes = status.log();
            assert!(status.output().contains("version"), "{}", status.output());
            assert!(notes.contains("note: linkzone.toml, line ") && notes.contains("the file's status"), "{notes}");
        }

        lab.write("linkzone.toml", "colour = 1\n[listen]\nstatus = false");
        assert!(lab.linkzone(&lab.router, &STATUS).exits_with(2).log().contains("is off"));
    });
}

#[test]
fn status_asks_the_default_listener_and_says_so_when_the_file_names_none_or_is_closed() {
    lab::run(|lab| {
        let _proxy = serve(lab, SHARE);
        let default = "note: asking the default status listener, 127.0.0.1:8053";

        let file = lab.write("linkzone.toml", &SHARE.replace("from", "form"));
        assert!(lab.linkzone(&lab.router, &STATUS).exits_with(0).log().contains(default));

        fs::set_permissions(file, Permissions::from_mode(0o000)).unwrap();
        let notes = lab.linkzone_unprivileged(&lab.router, &STATUS).exits_with(0).log();
        assert!(notes.contains("Permission denied") && notes.contains(default), "{notes}");

        let slip = lab.linkzone(&lab.router, &["status", "--config", "missing.toml"]).exits_with(2).log();
        assert!(slip.contains("missing.toml: cannot read it"), "{slip}");
    });
}
