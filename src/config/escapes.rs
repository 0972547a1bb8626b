//! Any bytes as TOML text that is safe to show, and a label's way back.

/// The bytes of one label. `\DDD` is a byte, and a backslash before a space or punctuation stands for that alone. Any
/// other backslash stays.
pub(super) fn unescape_label(text: &str) -> Option<Vec<u8>> {
    let (mut label, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, length) = match rest {
            [] => return Some(label),
            [b'\\', b'0'..=b'9', ..] => (str::from_utf8(rest.get(1..4)?).ok()?.parse().ok()?, 4),
            [b'\\', next, ..] if next.is_ascii_punctuation() || *next == b' ' => (*next, 2),
            [byte, ..] => (*byte, 1),
        };
        label.push(byte);
        rest = &rest[length..];
    }
}

/// `bytes` with `\DDD` for each backslash, each blank at either end, all that is not plain to see, and each character
/// that `is_special`.
pub(super) fn escape(bytes: &[u8], is_special: impl Fn(char) -> bool) -> String {
    let numbered = |bytes: &[u8]| bytes.iter().map(|byte| format!("\\{byte:03}")).collect::<String>();
    let (mut text, mut offset) = (String::new(), 0);
    for chunk in bytes.utf8_chunks() {
        for (at, c) in chunk.valid().char_indices() {
            let is_outer_blank = c == ' ' && (offset + at == 0 || offset + at + 1 == bytes.len());
            if c == '\\' || is_outer_blank || !is_visible(c) || is_special(c) {
                text += &numbered(c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(c);
            }
        }
        text += &numbered(chunk.invalid());
        offset += chunk.valid().len() + chunk.invalid().len();
    }
    text
}

/// `text` as a TOML string.
pub(super) fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            _ if is_visible(c) => quoted.push(c),
            ..='\u{ffff}' => quoted += &format!("\\u{:04X}", u32::from(c)),
            _ => quoted += &format!("\\U{:08X}", u32::from(c)),
        }
    }
    quoted + "\""
}

/// Whether `c` shows as itself. Controls do not, nor odd blanks, nor what reorders or joins text.
fn is_visible(c: char) -> bool {
    matches!(c, ' '..='~') || c.escape_debug().len() == 1
}
