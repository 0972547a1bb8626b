//! A reader who knows nothing but the message, and does just what it says.

use toml::de::DeTable;

/// Follows the one remedy that `complain` gives for `file`, and returns the file, of which it must then say nothing.
#[track_caller]
pub fn cure(file: &str, complain: fn(&str) -> Option<String>) -> String {
    let message = complain(file).unwrap_or_else(|| panic!("nothing is said of:\n{file}"));
    let cured = follow(file, &message).unwrap_or_else(|| panic!("cannot follow: {message}\n{file}"));
    assert_eq!(complain(&cured), None, "after following: {message}\n{cured}");
    cured
}

pub fn follow(file: &str, message: &str) -> Option<String> {
    let mut lines: Vec<_> = file.lines().map(str::to_owned).collect();
    let after = |words: &str| message.split_once(words).map(|(_, rest)| rest);
    let at = after("FILE, line ").and_then(|rest| rest.split([',', ':']).next()?.parse().ok()).unwrap_or(1) - 1;
    let key = lines[at].split('=').next()?.trim().to_owned();

    if let Some(rest) = after("did you mean `") {
        lines[at] = lines[at].replacen(&key, rest.split('`').next()?, 1);
    }
    if let Some(rest) = after("move it under ") {
        let (heading, line) = (rest.split([',', ' ']).next()?, lines.remove(at));
        if !lines.iter().any(|line| line == heading) {
            after("add that heading at the end")?;
            lines.push(heading.to_owned());
        }
        lines.insert(lines.iter().position(|line| line == heading)? + 1, line);
    } else if after("move it above the first [table]").is_some() {
        let line = lines.remove(at);
        lines.insert(0, line);
    } else if after("did you mean").is_some() {
        // It has been renamed.
    } else if after("; remove it").or(after("; remove one of the two")).or(after("; remove the line")).is_some() {
        lines.remove(at);
    } else if let Some(rest) = after("add a line like ") {
        let position = if rest.ends_with("at the top of the file") { 0 } else { at + 1 };
        lines.insert(position, toml_at_start("", rest)?);
    } else if let Some(rest) = after("start each of them with ") {
        let heading = rest.split(',').next()?;
        let name = |line: &str| line.trim_matches(['[', ']']).to_lowercase();
        for line in lines.iter_mut().filter(|line| name(line) == name(heading)) {
            *line = heading.to_owned();
        }
    } else if after("put ] after its last item").is_some() {
        let items = lines[at + 1..].iter().take_while(|line| line.starts_with(' ')).count();
        let last = &mut lines[at + items];
        last.insert(last.find('#').unwrap_or(last.len()), ']');
    } else if let Some(rest) = after("number from ").or(after("seconds from ")) {
        lines[at] = format!("{key} = {}", rest.split(' ').next()?);
    } else if after("write true or false").is_some() {
        lines[at] = format!("{key} = false");
    } else {
        let rest =
            after("write it like ").or(after(" in it, like ")).or(message.rsplit_once("write ").map(|it| it.1))?;
        let as_value = || toml_at_start(&format!("{key} = "), rest);
        lines[at] =
            if rest.starts_with('"') || rest.starts_with("[\"") { as_value() } else { toml_at_start("", rest) }?;
    }
    Some(lines.join("\n") + "\n")
}

/// `prefix`, and the most of `text` that makes a line of TOML with it.
fn toml_at_start(prefix: &str, text: &str) -> Option<String> {
    let starts = (1..=text.len()).rev().filter_map(|end| text.get(..end));
    starts.map(|start| format!("{prefix}{}", start.trim_end())).find(|line| DeTable::parse(line).is_ok())
}
