//! The Debian package and the tarball, made around the binary under test and installed under a root of their own.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use crate::lab::{self, Family, Lab};
use crate::peers::responder::Responder;
use crate::sites::site::Site;

const CONFIG: &str = "root/etc/linkzone/linkzone.toml";
const BINARY: &str = "root/usr/bin/linkzone";

fn dpkg(lab: &Lab, arguments: &[&str]) -> String {
    let mut command = Command::new("dpkg");
    command.arg("--root").arg(lab.path("root")).arg("--log").arg(lab.path("dpkg.log"));
    // That root has no shell for the scripts, and none of the packages that ours needs.
    command.args(["--force-script-chrootless", "--force-depends"]);
    // Some machines have dpkg leave documentation out.
    lab.router.run(command.arg("--path-include=*").args(arguments))
}

/// Returns what the installation prints.
fn build_and_install(lab: &Lab) -> String {
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/deb"));
    build.args(["--binary", env!("CARGO_BIN_EXE_linkzone")]).arg(lab.path("out"));
    let package = lab.router.run(build.env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    for file in ["var/lib/dpkg/status", "etc/passwd", "etc/group"] {
        lab.write(format!("root/{file}"), "");
    }
    dpkg(lab, &["--install", package.trim_end()])
}

#[test]
#[ignore = "needs dpkg-dev"]
fn the_package_installs_a_working_proxy_with_its_manual_and_a_purge_spares_the_keys() {
    lab::run(|lab| {
        assert!(build_and_install(lab).contains("systemctl enable --now linkzone"));
        for file in [
            "lib/systemd/system/linkzone.service",
            "share/man/man1/linkzone.1.gz",
            "share/man/man1/linkzone-delegation.1.gz",
            "share/man/man5/linkzone.toml.5.gz",
            "share/bash-completion/completions/linkzone",
            "share/zsh/vendor-completions/_linkzone",
            "share/fish/vendor_completions.d/linkzone.fish",
            "share/doc/linkzone/configuration.md",
        ] {
            assert!(fs::metadata(lab.path("root/usr").join(file)).is_ok_and(|it| it.len() > 100), "{file}");
        }
        assert!(fs::read_to_string(lab.path("root/etc/passwd")).unwrap().starts_with("linkzone:"));
        assert_eq!(dpkg(lab, &["--verify", "linkzone"]), "");

        // The edit that the file asks for, and a state directory under this root.
        let site = Site::new(lab);
        let shipped = fs::read_to_string(lab.path(CONFIG)).unwrap();
        lab.write(CONFIG, &format!("state-dir = 'root/var/lib/linkzone'\n{}", shipped.replace("\"eth0\"", "\"lan1\"")));
        Responder::start(&site.lan.host, &Family::BOTH).plug_in(&site.printer("Plotter", 30));
        let mut serve = Command::new(lab.path(BINARY));
        let mut proxy = lab.spawn(&lab.router, "linkzone", serve.args(["serve", "--config", CONFIG]));
        proxy.wait_for_log("status page at");
        site.linkzone(&["browse", "_ipp._tcp", "lan.home.arpa", "--watch", "--pin", &proxy.pin()])
            .wait_for_stdout("Plotter");

        dpkg(lab, &["--remove", "linkzone"]);
        assert!(!lab.path(BINARY).exists() && lab.path(CONFIG).exists());
        dpkg(lab, &["--purge", "linkzone"]);
        assert!(!lab.path(CONFIG).exists() && lab.path("root/var/lib/linkzone/tls-key.pem").exists());
    });
}

fn tarball(binary: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/tarball"));
    command.arg("--binary").arg(binary).arg("out");
    command
}

/// A static program that hands over to the binary under test. A static build of that would take minutes.
fn static_stand_in(lab: &Lab) -> PathBuf {
    let binary = env!("CARGO_BIN_EXE_linkzone");
    let source =
        format!("#include <unistd.h>\nint main(int count, char **words) {{ return execv({binary:?}, words); }}");
    let mut compile = Command::new("cc");
    compile.args(["-static", concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/static-glibc.c")]);
    lab.router.run(compile.arg(lab.write("stand-in.c", &source)).arg("-o").arg(lab.path("stand-in")));
    lab.path("stand-in")
}

#[test]
#[ignore = "needs binutils, and glibc 2.34 or later with its static library"]
fn the_tarball_installs_everything_and_an_upgrade_keeps_the_configuration() {
    lab::run(|lab| {
        let tarball = lab.spawn(&lab.router, "tarball", &mut tarball(static_stand_in(lab))).exits_with(0).output();
        for file in ["etc/passwd", "etc/group", "etc/systemd/system/other.service"] {
            lab.write(format!("root/{file}"), "");
        }
        let install = || {
            let script = format!("tar xf {}; DESTDIR=root linkzone-*/install", tarball.trim_end());
            lab.spawn(&lab.router, "install", Command::new("sh").args(["-ec", &script])).exits_with(0).output()
        };

        assert!(install().contains("systemctl enable --now linkzone"));
        for file in [
            "etc/systemd/system/linkzone.service",
            "etc/systemd/system/linkzone-parent.service",
            "usr/share/man/man1/linkzone-reload.1",
            "usr/share/man/man5/linkzone.toml.5",
            "usr/share/doc/linkzone/campus.md",
        ] {
            assert!(fs::metadata(lab.path("root").join(file)).is_ok_and(|it| it.len() > 100), "{file}");
        }
        assert!(fs::read_to_string(lab.path("root/etc/passwd")).unwrap().starts_with("linkzone:"));
        assert_eq!(fs::metadata(lab.path("root/etc/linkzone/parent.toml")).unwrap().mode() & 0o777, 0o600);
        let checked = lab.router.run(Command::new(lab.path(BINARY)).args(["check", "--config"]).arg(lab.path(CONFIG)));
        assert!(checked.contains("The configuration is valid"));

        lab.write(CONFIG, "# edited");
        install();
        assert_eq!(fs::read_to_string(lab.path(CONFIG)).unwrap(), "# edited");
    });
}

#[test]
#[ignore = "needs binutils"]
fn the_tarball_refuses_what_is_not_a_static_program() {
    lab::run(|lab| {
        let script = lab.write("script", "#!/bin/sh\n");
        for (binary, why) in
            [(env!("CARGO_BIN_EXE_linkzone").into(), "not statically linked"), (script, "no Linux program")]
        {
            assert!(lab.spawn(&lab.router, "tarball", &mut tarball(binary)).exits_with(1).log().contains(why));
        }
        assert!(!lab.path("out").exists());
    });
}
