//! Signs a request and checks its response with a shared secret (RFC 8945).

use ring::hmac;

use crate::config::TsigKey;
use crate::wire::{CLASS_ANY, Header, Malformed, Name, Reader, Type};

/// How far the two clocks may differ, in seconds.
const FUDGE: u16 = 300;

/// What a TSIG record says beside its key.
struct Fields<'a> {
    time: u64,
    fudge: u16,
    error: u16,
    other: &'a [u8],
}

/// Appends a TSIG record to `request`, and returns its MAC.
pub(super) fn sign(key: &TsigKey, request: &mut Vec<u8>, now: u64) -> Vec<u8> {
    let fields = Fields { time: now, fudge: FUDGE, error: 0, other: &[] };
    let mac = hmac::sign(&secret(key), &[&request[..], &variables(key, &fields)].concat()).as_ref().to_vec();
    let data = [algorithm(key).as_wire(), &timers(&fields), &sized(&mac), &request[..2], &[0; 4]].concat();
    request.extend(
        [key.name.as_wire(), &Type::TSIG.0.to_be_bytes(), &CLASS_ANY.to_be_bytes(), &[0; 4], &sized(&data)].concat(),
    );
    count_additional(request, 1);
    mac
}

/// Checks that `response` answers the request that had `request_mac`.
pub(super) fn verify(key: &TsigKey, response: &[u8], request_mac: &[u8], now: u64) -> Result<(), &'static str> {
    let (start, mac, fields) =
        last_record(response).map_err(|_| "its response is not signed; does it know the TSIG key?")?;
    let mut unsigned = response[..start].to_vec();
    count_additional(&mut unsigned, -1);
    let is_genuine =
        hmac::verify(&secret(key), &[sized(request_mac), unsigned, variables(key, &fields)].concat(), mac).is_ok();
    match fields.error {
        16 => Err("it has another secret for the TSIG key"),
        17 => Err("it does not know the TSIG key, or does not allow it for this zone"),
        _ if fields.error == 18 || (is_genuine && now.abs_diff(fields.time) > fields.fudge.into()) => {
            Err("its clock differs from ours by over five minutes")
        }
        0 if is_genuine => Ok(()),
        _ => Err("its response has a wrong TSIG signature"),
    }
}

/// Where the TSIG record starts, its MAC, and its other fields.
fn last_record(message: &[u8]) -> Result<(usize, &[u8], Fields<'_>), Malformed> {
    let mut reader = Reader::new(message);
    reader.u32()?;
    let [questions, answers, authority, additional] = [reader.u16()?, reader.u16()?, reader.u16()?, reader.u16()?];
    (0..questions).try_for_each(|_| reader.skip_question())?;
    let before = u32::from(answers) + u32::from(authority) + u32::from(additional.checked_sub(1).ok_or(Malformed)?);
    (0..before).try_for_each(|_| reader.skip_resource())?;
    let start = message.len() - reader.clone().rest().len();
    let (head, _ttl, mut data) = (reader.question()?, reader.u32()?, reader.sized()?);
    data.name().ok().filter(|_| head.question.rtype == Type::TSIG && reader.is_empty()).ok_or(Malformed)?;
    let (time, fudge) = (u64::from(data.u16()?) << 32 | u64::from(data.u32()?), data.u16()?);
    let (mac, _id, error, other) = (data.sized()?.rest(), data.u16()?, data.u16()?, data.sized()?.rest());
    Ok((start, mac, Fields { time, fudge, error, other }))
}

/// RFC 8945 §4.3.3.
fn variables(key: &TsigKey, fields: &Fields) -> Vec<u8> {
    let (class, error) = (CLASS_ANY.to_be_bytes(), fields.error.to_be_bytes());
    [key.name.as_wire(), &class, &[0; 4], algorithm(key).as_wire(), &timers(fields), &error, &sized(fields.other)]
        .concat()
}

fn timers(fields: &Fields) -> Vec<u8> {
    [&fields.time.to_be_bytes()[2..], &fields.fudge.to_be_bytes()].concat()
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn count_additional(message: &mut [u8], change: i16) {
    if let Some(count) = message.get_mut(..Header::LENGTH).and_then(|header| header.last_chunk_mut()) {
        *count = u16::from_be_bytes(*count).wrapping_add_signed(change).to_be_bytes();
    }
}

fn algorithm(key: &TsigKey) -> Name {
    Name::from_labels([format!("hmac-sha{}", key.bits)]).expect("one short label")
}

fn secret(key: &TsigKey) -> hmac::Key {
    let algorithm = match key.bits {
        384 => hmac::HMAC_SHA384,
        512 => hmac::HMAC_SHA512,
        _ => hmac::HMAC_SHA256,
    };
    hmac::Key::new(algorithm, &key.secret)
}
