//! Keeps secrets out of errors, which reach terminals, logs and the status.
//!
//! An error quotes what it does not understand, and a secret that was pasted in another program's syntax can be
//! anywhere: in a key, in part of a value, in a line that is no TOML. So secrets are found in the file's text, and not
//! by their key.

const STAND_IN: &str = "<secret>";
/// The length in Base64 of 96 bits. No tool makes a shorter key.
const MIN_UNLABELLED: usize = 16;
/// The length in Base64 of 256 bits.
const MIN_PRIVATE_KEY: usize = 43;
/// A shorter part of a secret could as well be a word of the error.
const MIN_PART: usize = 8;

/// The words of a file that may be secrets, in lower case, as names are shown in that.
pub(super) struct Secrets(Vec<String>);

impl Secrets {
    pub fn of(file: &str) -> Self {
        let mut secrets = Vec::new();
        // A pin looks like a secret, but is public.
        let is_pin = |line: &&str| line.trim_start().split([' ', '=', ':']).next() == Some("pin");
        for line in file.lines().filter(|line| !line.is_empty() && !is_pin(line)) {
            secrets.extend(labelled(line));
            secrets.extend(line.split(|c| !is_base64(c)).filter(|word| looks_random(word)));
        }
        Self(secrets.into_iter().map(str::to_ascii_lowercase).collect())
    }

    /// `text` with a stand-in for each secret, and for each part of one.
    pub fn hide_in(&self, text: &str) -> String {
        let mut shown = String::new();
        for piece in text.split_inclusive(|c| !is_base64(c)) {
            let word = piece.trim_end_matches(|c| !is_base64(c));
            shown += if self.has(&word.to_ascii_lowercase()) { STAND_IN } else { word };
            shown += &piece[word.len()..];
        }
        shown
    }

    fn has(&self, word: &str) -> bool {
        let overlaps = |secret: &str| secret.contains(word) || word.contains(secret);
        let is_it = |secret: &String| secret == word || (word.len().min(secret.len()) >= MIN_PART && overlaps(secret));
        !word.is_empty() && self.0.iter().any(is_it)
    }
}

/// The secrets that the syntax of `line` marks as such, however they look.
fn labelled(line: &str) -> Vec<&str> {
    let statements = line.split('#').next().unwrap_or_default().split([';', '{', ',']);
    let mut secrets = Vec::new();
    for statement in statements {
        let mut words = statement.split(|c| !is_base64(c)).filter(|word| !word.is_empty());
        match (words.next(), words.next()) {
            (Some(key), Some(secret)) if key.eq_ignore_ascii_case("secret") => secrets.push(secret),
            // nsupdate has `key NAME SECRET`.
            (Some("key"), _) if statement.split_whitespace().count() == 3 && !statement.contains(" = ") => {
                secrets.extend(words.next_back());
            }
            _ => {}
        }
    }
    // `nsupdate -y` and `keymgr -t` have ALGORITHM:NAME:SECRET.
    let joined = line.split_whitespace().filter(|word| word.contains("hmac-") && word.matches(':').count() > 1);
    secrets.extend(joined.filter_map(|word| word.rsplit(':').next()?.split(|c| !is_base64(c)).next()));
    secrets
}

/// Whether `text`, which should be a path, is a key.
pub(super) fn holds_secret(text: &str) -> bool {
    let is_bare_key = |line: &str| {
        let (line, key) = (line.trim(), line.trim().trim_end_matches('='));
        let is_like_no_path = key != line || (key.len() >= MIN_PRIVATE_KEY && !key.starts_with('/'));
        is_like_no_path && key.chars().all(is_base64) && looks_random(key)
    };
    let is_statement = |line: &str| line.contains([' ', ':']) && !labelled(line).is_empty();
    text.contains("-----BEGIN") || text.lines().any(|line| is_bare_key(line) || is_statement(line))
}

pub(super) fn is_base64(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '+' || c == '/'
}

/// Paths and names have long runs of one kind of character, and Base64 and hexadecimal have not.
fn looks_random(word: &str) -> bool {
    let kind = |byte: &u8| (byte.is_ascii_lowercase(), byte.is_ascii_uppercase());
    let runs = || word.replace('/', "").as_bytes().chunk_by(|one, next| kind(one) == kind(next)).count();
    word.len() >= MIN_UNLABELLED && runs() * 4 > word.len()
}
