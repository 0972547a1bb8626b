//! Headless Chromium, driven by its DevTools protocol.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;

use nix::unistd::geteuid;
use serde_json::{Value, json};

use crate::lab::{Host, Lab, PATIENCE, eventually};

/// Chromium takes commands on descriptor 3 and replies on 4, and a child can be handed only the first three.
const LAUNCHER: &str = r#"exec chromium "$@" 3<&0 4<&0 </dev/null >&2"#;
const FLAGS: [&str; 8] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
];

/// One tab. The browser runs until the test ends.
pub struct Browser {
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    last_id: u64,
}

impl Browser {
    pub fn open(lab: &Lab, host: &Host, url: &str) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        // Its start, from a cold disk, is the slowest thing in these tests.
        ours.set_read_timeout(Some(3 * PATIENCE)).unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", LAUNCHER, "sh"]).args(FLAGS).args(geteuid().is_root().then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", lab.path("chromium").display())).env("TMPDIR", lab.path(""));
        command.stdin(OwnedFd::from(theirs)).stderr(File::create(lab.path("chromium.log")).unwrap());
        host.enter(move || command.spawn()).map(drop).unwrap();

        let mut browser = Self { pipe: BufReader::new(ours), session: None, last_id: 0 };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attached = browser.call("Target.attachToTarget", json!({ "targetId": tab["targetId"], "flatten": true }));
        browser.session = Some(attached["sessionId"].clone());
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    /// Sends a command, and returns its result.
    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.last_id += 1;
        let mut command = json!({ "id": self.last_id, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        self.pipe.get_mut().write_all(format!("{command}\0").as_bytes()).unwrap();
        loop {
            let mut text = Vec::new();
            self.pipe.read_until(0, &mut text).unwrap();
            let mut reply: Value = serde_json::from_slice(text.strip_suffix(&[0]).expect("Chromium is gone")).unwrap();
            if reply["id"] == self.last_id {
                assert!(reply["error"].is_null(), "{method}: {reply}");
                return reply["result"].take();
            }
        }
    }

    /// The value of a JavaScript expression, or null if it throws.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let mut outcome = self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true }));
        if outcome["exceptionDetails"].is_null() { outcome["result"]["value"].take() } else { Value::Null }
    }

    #[track_caller]
    pub fn wait_for(&mut self, expression: &str, expected: Value) {
        eventually(|| {
            let found = self.evaluate(expression);
            (found == expected).then_some(()).ok_or(format!("{expression} is {found}, not {expected}"))
        });
    }

    /// Presses the first button with `text` within the element at `selector`.
    pub fn press(&mut self, selector: &str, text: &str) {
        let buttons = format!("[...document.querySelectorAll('{selector} button')]");
        let pressed = self.evaluate(&format!("{buttons}.find(it => it.textContent == {text:?}).click() ?? true"));
        assert_eq!(pressed, true, "no button {text}");
    }

    /// Gives the field at `selector` its final `value`, which in a list must be among the options.
    pub fn choose(&mut self, selector: &str, value: &str) {
        let chosen = self.evaluate(&format!(
            "{{ const field = document.querySelector({selector:?});
                field.value = {value:?};
                for (const kind of ['input', 'change']) field.dispatchEvent(new Event(kind, {{ bubbles: true }}));
                field.value }}"
        ));
        assert_eq!(chosen, value);
    }

    /// Types `text` over what the input field at `selector` holds.
    pub fn type_into(&mut self, selector: &str, text: &str) {
        self.evaluate(&format!(
            "{{ const field = document.querySelector({selector:?}); field.focus(); field.select() }}"
        ));
        self.call("Input.insertText", json!({ "text": text }));
    }
}
