//! No complaint shows a secret, in whatever syntax and wherever it was pasted.

use crate::tests::remedies::{PARENT, SITE, complaint, parents_complaint};

/// As `tsig-keygen` makes them for SHA-256 and for MD5.
const SECRETS: [&str; 2] = ["q7Zr+M1xYv0/Kp3dTf9uWb2HnE5sLc8aGj4oRi6NzXw=", "Vb3kT9xq1ZmP0aL7dYc2Rw=="];

fn pastes(secret: &str) -> Vec<String> {
    [
        "key \"linkzone\" {\n\talgorithm hmac-sha256;\n\tsecret \"SECRET\";\n};",
        "key linkzone { algorithm hmac-sha256; secret SECRET; };",
        "secret \"SECRET\";",
        "key:\n  - id: linkzone\n    algorithm: hmac-sha256\n    secret: SECRET",
        "secret: SECRET",
        "secret: \"SECRET\"",
        "# hmac-sha256:linkzone:SECRET\nhmac-sha256:linkzone:SECRET",
        "key hmac-sha256:linkzone SECRET",
        "key linkzone SECRET",
        "pin-key SECRET",
        "Key: SECRET",
        "linkzone. IN KEY 512 3 157 SECRET",
        "SECRET",
        "\"SECRET\"",
        "secret = SECRET",
        "secret = “SECRET”",
        "secret = \"SECRET",
        "algorithm = \"hmac-sha256:linkzone:SECRET\"",
        "algorithm = \"SECRET\"",
        "password = \"SECRET\"",
    ]
    .map(|paste| paste.replace("SECRET", secret))
    .into()
}

#[track_caller]
fn assert_hides(secret: &str, said: &str) {
    let (secret, said) = (secret.to_lowercase(), said.to_lowercase());
    assert!((0..secret.len() - 8).all(|at| !said.contains(&secret[at..at + 8])), "{said}");
}

#[test]
fn a_key_in_any_syntax_is_refused_and_not_shown() {
    let files = [(PARENT, parents_complaint as fn(&str) -> _), (SITE, complaint)];
    for (secret, (file, complain)) in SECRETS.into_iter().flat_map(|secret| files.map(|file| (secret, file))) {
        let lines: Vec<_> = file.lines().filter(|line| !line.starts_with("secret")).collect();
        for (paste, at) in pastes(secret).iter().flat_map(|paste| (0..=lines.len()).map(move |at| (paste, at))) {
            let text = [&lines[..at], &[paste.as_str()], &lines[at..]].concat().join("\n");
            assert_hides(secret, &complain(&text).unwrap_or_else(|| panic!("no complaint of {text}")));
        }
    }
}

#[test]
fn a_private_key_in_the_place_of_its_path_is_refused_and_not_shown() {
    let body = "MIGHAgEAMBMGByqGSM49AgEGCCqGSM49AwEHBG0wawIBAQQgx3Kd9Lq2Wm7Zt1Vb";
    for value in
        [format!("'''\n-----BEGIN PRIVATE KEY-----\n{body}\n-----END PRIVATE KEY-----'''"), format!("'{body}'")]
    {
        let said = complaint(&SITE.replace("\"key.pem\"", &value)).unwrap();
        assert!(said.contains("a path is needed here"), "{said}");
        assert_hides(body, &said);
    }
}

#[test]
fn a_tsig_key_in_the_place_of_a_path_is_refused_and_not_shown() {
    for value in ["hmac-sha256:k:SECRET", "key \"k\" { secret \"SECRET\"; };", "SECRET"] {
        let value = format!("'{}'", value.replace("SECRET", SECRETS[1]));
        assert_hides(SECRETS[1], &complaint(&SITE.replace("\"key.pem\"", &value)).unwrap());
    }
}

#[test]
fn a_short_secret_is_known_by_its_place() {
    for line in ["key linkzone Y2hhbmdlbWU=", "secret \"Y2hhbmdlbWU=\";"] {
        assert_hides("Y2hhbmdlbWU=", &parents_complaint(&format!("{PARENT}{line}")).unwrap());
    }
}

#[test]
fn the_word_secret_in_a_name_or_a_comment_hides_nothing() {
    let rule = "action = 'deny' # a secret is hidden\ninstances = 'Secret Printer'\nservices = 'Printer'";
    let said = complaint(&SITE.replace("action = \"deny\"", rule)).unwrap();
    assert!(said.contains("\"Printer\" is no"), "{said}");
}

#[test]
fn a_long_name_is_no_secret() {
    let said = complaint(&SITE.replace("\"deny\"", "\"denyeverythingforguests\"")).unwrap();
    assert!(said.contains("denyeverythingforguests"), "{said}");
}
