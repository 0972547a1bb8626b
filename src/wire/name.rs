//! Domain names as byte labels.

use std::cmp::Ordering;
use std::fmt::{self, Write as _};
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

const MAX_LABEL: usize = 63;
pub(super) const MAX_NAME: usize = 255;

/// An absolute domain name. It keeps its bytes as they came, and compares without regard to ASCII case.
///
/// The text form is that of `dig`: `\032` is a space and `\.` a dot within a label. Parsing also takes spaces and
/// UTF-8 as they are.
#[derive(Clone)]
pub struct Name(Arc<[u8]>);

/// Why labels or text make no name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// Two dots in a row, a leading dot, or no text.
    #[error("it has an empty label")]
    EmptyLabel,
    /// A label of over 63 bytes.
    #[error("it has a label of over 63 bytes")]
    LongLabel,
    /// Over 255 bytes on the wire.
    #[error("it is over 255 bytes long")]
    TooLong,
    /// A backslash followed by nothing, or by a number that is not three digits up to 255.
    #[error("it has a broken escape (a space is \\032, a dot within a label \\.)")]
    BadEscape,
}

impl Name {
    /// The root, `.`.
    pub fn root() -> Self {
        Self(Arc::from([0]))
    }

    /// `local.`, the domain of multicast DNS.
    pub fn local() -> &'static Self {
        static LOCAL: LazyLock<Name> = LazyLock::new(|| Name(Arc::from(*b"\x05local\0")));
        &LOCAL
    }

    /// The name with these labels, leftmost first.
    pub fn from_labels(labels: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Self, NameError> {
        let mut wire = Vec::with_capacity(64);
        for label in labels {
            match label.as_ref() {
                [] => return Err(NameError::EmptyLabel),
                label if label.len() > MAX_LABEL => return Err(NameError::LongLabel),
                label => {
                    wire.push(label.len() as u8);
                    wire.extend_from_slice(label);
                }
            }
        }
        wire.push(0);
        if wire.len() > MAX_NAME { Err(NameError::TooLong) } else { Ok(Self(wire.into())) }
    }

    /// `wire` must be whole, uncompressed and within the limits.
    pub(super) fn from_wire(wire: &[u8]) -> Self {
        Self(wire.into())
    }

    /// The uncompressed wire form.
    pub fn as_wire(&self) -> &[u8] {
        &self.0
    }

    /// The labels, leftmost first.
    pub fn labels(&self) -> impl Iterator<Item = &[u8]> {
        self.offsets().map(|at| &self.0[at + 1..=at + usize::from(self.0[at])])
    }

    /// Where each label starts in the wire form.
    pub(super) fn offsets(&self) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(0), |&at| Some(at + 1 + usize::from(self.0[at]))).take_while(|&at| self.0[at] != 0)
    }

    /// The wire forms of this name and of each ancestor but the root.
    pub(crate) fn suffixes(&self) -> impl Iterator<Item = &[u8]> {
        self.offsets().map(|at| &self.0[at..])
    }

    /// This name without its first label; the root has no parent.
    pub fn parent(&self) -> Option<Self> {
        self.labels().next().map(|first| Self::from_wire(&self.0[1 + first.len()..]))
    }

    /// This name with `labels` in front.
    pub fn prepend(&self, labels: &[impl AsRef<[u8]>]) -> Result<Self, NameError> {
        Self::from_labels(labels.iter().map(AsRef::as_ref).chain(self.labels()))
    }

    /// Whether this is `ancestor` or a name below it.
    pub fn is_within(&self, ancestor: &Self) -> bool {
        self.prefix_length(ancestor).is_some()
    }

    /// The labels in front of `ancestor`, if this name is within it.
    pub fn labels_below(&self, ancestor: &Self) -> Option<Vec<&[u8]>> {
        let length = self.prefix_length(ancestor)?;
        Some(self.offsets().zip(self.labels()).take_while(|&(at, _)| at < length).map(|(_, label)| label).collect())
    }

    /// This name with the suffix `from` replaced by `to`. `None` if it is not within `from` or becomes too long.
    pub fn rebase(&self, from: &Self, to: &Self) -> Option<Self> {
        let prefix = &self.0[..self.prefix_length(from)?];
        (prefix.len() + to.0.len() <= MAX_NAME).then(|| Self(prefix.iter().chain(to.0.iter()).copied().collect()))
    }

    /// This name with its ASCII letters in lower case.
    pub fn to_lowercase(&self) -> Self {
        // Length bytes stay below 64, where there are no letters.
        Self(self.0.iter().map(u8::to_ascii_lowercase).collect())
    }

    /// The form for people: spaces and UTF-8 as they are, no final dot. It parses back to the same name, and holds
    /// no control character.
    pub fn readable(&self) -> String {
        let labels: Vec<_> = self.labels().map(|label| readable(label, b".\\")).collect();
        if labels.is_empty() { ".".to_owned() } else { labels.join(".") }
    }

    fn prefix_length(&self, ancestor: &Self) -> Option<usize> {
        let length = self.0.len().checked_sub(ancestor.0.len())?;
        let on_boundary = ancestor.0.len() == 1 || self.offsets().any(|at| at == length);
        (on_boundary && self.0[length..].eq_ignore_ascii_case(&ancestor.0)).then_some(length)
    }
}

/// Bytes from a peer as text that is safe to show: what is not printable UTF-8 becomes `\DDD`, and each of `special`
/// gets a backslash.
pub(crate) fn readable(bytes: &[u8], special: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let escape = |text: &mut String, bytes: &[u8]| text.extend(bytes.iter().map(|byte| format!("\\{byte:03}")));
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders_text = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders_text {
                escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else if u8::try_from(c).is_ok_and(|byte| special.contains(&byte)) {
                text.extend(['\\', c]);
            } else {
                text.push(c);
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if text == "." {
            return Ok(Self::root());
        }
        let (mut labels, mut label, mut bytes) = (Vec::new(), Vec::new(), text.bytes());
        while let Some(byte) = bytes.next() {
            match byte {
                b'.' => labels.push(std::mem::take(&mut label)),
                b'\\' => label.push(unescape(&mut bytes).ok_or(NameError::BadEscape)?),
                _ => label.push(byte),
            }
        }
        if !label.is_empty() || labels.is_empty() {
            labels.push(label);
        }
        Self::from_labels(labels)
    }
}

/// The bytes of `text`, with its escapes resolved.
pub(crate) fn unescape_all(text: &str) -> Option<Vec<u8>> {
    let mut bytes = text.bytes();
    std::iter::from_fn(|| bytes.next().map(|byte| if byte == b'\\' { unescape(&mut bytes) } else { Some(byte) }))
        .collect()
}

fn unescape(bytes: &mut impl Iterator<Item = u8>) -> Option<u8> {
    let first = bytes.next()?;
    if !first.is_ascii_digit() {
        return Some(first);
    }
    str::from_utf8(&[first, bytes.next()?, bytes.next()?]).ok()?.parse().ok()
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        for label in self.labels() {
            for &byte in label {
                match byte {
                    b'.' | b'\\' | b'"' | b';' | b'(' | b')' | b'@' | b'$' => text.extend(['\\', char::from(byte)]),
                    b'!'..=b'~' => text.push(char::from(byte)),
                    _ => write!(text, "\\{byte:03}")?,
                }
            }
            text.push('.');
        }
        f.pad(if text.is_empty() { "." } else { &text })
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        // Equal names mostly have the same letter case too, which is far quicker to see.
        self.0 == other.0 || self.0.eq_ignore_ascii_case(&other.0)
    }
}

impl Eq for Name {}

impl Ord for Name {
    /// A quick total order. It is neither alphabetical nor DNSSEC's canonical order.
    fn cmp(&self, other: &Self) -> Ordering {
        if Arc::ptr_eq(&self.0, &other.0) {
            return Ordering::Equal;
        }
        let (ours, theirs) = (&*self.0, &*other.0);
        if ours.len() != theirs.len() {
            return ours.len().cmp(&theirs.len());
        }
        // Names that are neighbours in a cache mostly start alike, so equal words are skipped whole.
        let (our_words, their_words) = (ours.as_chunks::<8>().0, theirs.as_chunks::<8>().0);
        let mut same = 0;
        while same < our_words.len() && our_words[same] == their_words[same] {
            same += 1;
        }
        for at in 8 * same..ours.len() {
            let (our_byte, their_byte) = (ours[at].to_ascii_lowercase(), theirs[at].to_ascii_lowercase());
            if our_byte != their_byte {
                return our_byte.cmp(&their_byte);
            }
        }
        Ordering::Equal
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let folded = &mut [0; MAX_NAME][..self.0.len()];
        folded.copy_from_slice(&self.0);
        folded.make_ascii_lowercase();
        state.write(folded);
    }
}
