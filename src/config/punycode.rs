//! The `xn--` form of a label (RFC 3492), for messages. Nothing that is served goes through it.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

// RFC 3492 §5.
const BASE: u64 = 36;
const T_MIN: u64 = 1;
const T_MAX: u64 = 26;
const SKEW: u64 = 38;
const DAMP: u64 = 700;
const INITIAL_BIAS: u64 = 72;
const INITIAL_N: u64 = 128;
const DIGITS: &[u8] = b"abcdefghijklmnopqrstuvwxyz0123456789";

/// `label` as a registrar has it, if it is made of letters, digits and hyphens of any script.
///
/// Full IDNA needs large tables. Lower case and NFKC give the same for the words that people use.
pub(super) fn to_ascii(label: &str) -> Option<String> {
    let label: String = label.nfkc().flat_map(char::to_lowercase).collect();
    if !label.chars().all(|c| c.is_alphanumeric() || is_combining_mark(c) || c == '-') {
        return None;
    }
    Some(if label.is_ascii() { label } else { format!("xn--{}", encode(&label)) })
}

/// RFC 3492 §6.3.
fn encode(label: &str) -> String {
    let points: Vec<u64> = label.chars().map(u64::from).collect();
    let mut output: String = label.chars().filter(char::is_ascii).collect();
    let basic = output.len() as u64;
    if basic > 0 {
        output.push('-');
    }
    let (mut next, mut delta, mut bias, mut handled) = (INITIAL_N, 0, INITIAL_BIAS, basic);
    while let Some(least) = points.iter().copied().filter(|&point| point >= next).min() {
        delta += (least - next) * (handled + 1);
        for &point in &points {
            if point < least {
                delta += 1;
            } else if point == least {
                push_number(&mut output, delta, bias);
                let damping = if handled == basic { DAMP } else { 2 };
                handled += 1;
                bias = adapt(delta / damping, handled);
                delta = 0;
            }
        }
        delta += 1;
        next = least + 1;
    }
    output
}

fn push_number(output: &mut String, mut number: u64, bias: u64) {
    for position in 1.. {
        let threshold = (position * BASE).saturating_sub(bias).clamp(T_MIN, T_MAX);
        if number < threshold {
            break;
        }
        output.push(char::from(DIGITS[(threshold + (number - threshold) % (BASE - threshold)) as usize]));
        number = (number - threshold) / (BASE - threshold);
    }
    output.push(char::from(DIGITS[number as usize]));
}

/// RFC 3492 §6.1.
fn adapt(damped_delta: u64, points: u64) -> u64 {
    let (mut delta, mut bias) = (damped_delta + damped_delta / points, 0);
    while delta > (BASE - T_MIN) * T_MAX / 2 {
        delta /= BASE - T_MIN;
        bias += BASE;
    }
    bias + (BASE - T_MIN + 1) * delta / (delta + SKEW)
}
