//! The URLs in TXT records.

use std::ops::Range;

use super::Data;

/// `text` with each host of a URL replaced by what `replace` gives for it. A string that would pass 255 bytes stays as
/// it is.
pub(crate) fn rewrite_url_hosts(text: &Data, replace: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Data {
    let rewrite = |string: &[u8]| {
        let (mut result, mut done) = (Vec::new(), 0);
        for host in url_hosts(string) {
            if let Some(new) = replace(&string[host.clone()]) {
                result.extend(&string[done..host.start]);
                result.extend(new);
                done = host.end;
            }
        }
        result.extend(string.get(done..).filter(|_| done > 0)?);
        (result.len() <= 255).then_some(result)
    };
    if text.strings().all(|string| rewrite(string).is_none()) {
        return text.clone();
    }
    Data::from_strings(text.strings().map(|string| rewrite(string).unwrap_or_else(|| string.to_vec())))
}

/// Where the host names of the URLs in the value of a TXT string are, without a final dot.
fn url_hosts(string: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let value = string.iter().position(|&byte| byte == b'=').unwrap_or(string.len());
    let authorities = (value..string.len()).filter(|&at| string[at..].starts_with(b"://")).map(|at| at + 3);
    authorities.filter_map(|start| {
        let authority = string[start..].split(|byte| b"/?#,; \"".contains(byte)).next()?;
        let user = authority.iter().rposition(|&byte| byte == b'@').map_or(0, |at| at + 1);
        let host = authority[user..].split(|&byte| byte == b':').next()?;
        Some(start + user..start + user + host.strip_suffix(b".").unwrap_or(host).len())
    })
}
