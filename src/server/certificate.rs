//! Whom a certificate is for and when, and what clients will hold against it.

use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use time::OffsetDateTime;
use webpki::EndEntityCert;
use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Result, BERReader, Tag};

use crate::config::{Config, read_text, with_plain_spaces};
use crate::status::CertificateReport;

/// The self-signed certificate, in the state directory.
pub(super) const SELF_SIGNED_FILE: &str = "tls-cert.pem";
const DAY_SECONDS: i64 = 86_400;
/// A warning comes in the last quarter of a certificate's life, as ACME clients renew it with a third left. These are
/// the bounds of that notice.
const MIN_NOTICE_DAYS: i64 = 14;
const MAX_NOTICE_DAYS: i64 = 30;
/// How many of its names a message gives.
const MAX_NAMES: usize = 3;

/// What matters of the first certificate in a file.
#[derive(Clone, Debug)]
pub struct Certificate {
    path: PathBuf,
    /// Whether it is the one in the state directory.
    is_own: bool,
    hostname: String,
    has_hostname: bool,
    names: Vec<String>,
    not_before: OffsetDateTime,
    not_after: OffsetDateTime,
}

impl Certificate {
    /// The one that `config` leads to, if it is needed and this user can read it.
    pub fn stored(config: &Config) -> Option<Self> {
        if !config.has_zones() || config.listen.tls_port.is_none() {
            return None;
        }
        let own = config.state_dir.join(SELF_SIGNED_FILE);
        let path = config.tls.as_ref().map_or(&own, |files| &files.certificate);
        Self::parse(
            &CertificateDer::from_pem_slice(with_plain_spaces(&read_text(path).ok()?).as_bytes()).ok()?,
            path,
            config,
        )
    }

    pub(super) fn parse(der: &CertificateDer, path: &Path, config: &Config) -> Option<Self> {
        let (parsed, hostname) = (EndEntityCert::try_from(der).ok()?, config.hostname.readable());
        let has_hostname = ServerName::try_from(hostname.as_str())
            .is_ok_and(|name| parsed.verify_is_valid_for_subject_name(&name).is_ok());
        let names = parsed.valid_dns_names().take(MAX_NAMES).map(str::to_owned).collect();
        let (not_before, not_after) = validity(der).ok()?;
        Some(Self {
            path: path.to_owned(),
            is_own: config.tls.is_none(),
            hostname,
            has_hostname,
            names,
            not_before,
            not_after,
        })
    }

    /// Whether it is the self-signed one, from before `hostname` changed.
    pub fn will_be_remade(&self) -> bool {
        self.is_own && !self.has_hostname
    }

    /// Why clients refuse it at `unix_time`, or soon will, each with its remedy.
    pub fn problems(&self, unix_time: u64) -> Vec<String> {
        let problems = [self.name_problem(), self.date_problem(unix_time.cast_signed())].into_iter().flatten();
        problems.map(|problem| format!("the certificate {} {problem}", self.path.display())).collect()
    }

    pub(super) fn report(&self, unix_time: u64) -> CertificateReport {
        CertificateReport {
            expires_at: self.not_after.unix_timestamp().try_into().unwrap_or(0),
            expires_on: date(self.not_after),
            problems: self.problems(unix_time),
        }
    }

    fn name_problem(&self) -> Option<String> {
        if self.has_hostname {
            return None;
        }
        let fault = format!("is not for {}", self.hostname);
        Some(if self.names.is_empty() {
            format!(
                "{fault}: it has no DNS name as a subjectAltName, so clients refuse it; get one that has, and reload"
            )
        } else {
            let names = self.names.join(", ");
            format!(
                "{fault} but for {names}, so clients refuse it; get one for that name or correct `hostname`, and reload"
            )
        })
    }

    fn date_problem(&self, now: i64) -> Option<String> {
        let (start, end) = (self.not_before.unix_timestamp(), self.not_after.unix_timestamp());
        let notice = ((end - start) / 4).clamp(MIN_NOTICE_DAYS * DAY_SECONDS, MAX_NOTICE_DAYS * DAY_SECONDS);
        let remedy =
            if self.is_own { "remove that file and reload, which makes a new one" } else { "renew it, and reload" };
        if now > end {
            let (when, ago) = (moment(self.not_after), days(now - end));
            Some(format!("expired on {when}, {ago} ago, so clients refuse it; {remedy}"))
        } else if now < start {
            let when = moment(self.not_before);
            Some(format!(
                "is not valid until {when}, so clients refuse it; if that has passed, set this machine's clock"
            ))
        } else if end - now <= notice {
            Some(format!("expires on {}, in {}; {remedy}", moment(self.not_after), days(end - now)))
        } else {
            None
        }
    }
}

/// The first and the last moment of a certificate (RFC 5280 §4.1).
fn validity(certificate: &[u8]) -> ASN1Result<(OffsetDateTime, OffsetDateTime)> {
    let fields = |der: &[u8]| yasna::parse_der(der, |reader| reader.collect_sequence_of(|field| field.read_der()));
    let signed = fields(certificate)?.into_iter().next().unwrap_or_default();
    let is_version = |field: &Vec<u8>| {
        yasna::parse_der(field, |reader| reader.read_tagged_der()).is_ok_and(|field| field.tag() == Tag::context(0))
    };
    // The serial number, the algorithm and the issuer come before it.
    let validity = fields(&signed)?.into_iter().skip_while(is_version).nth(3).unwrap_or_default();
    yasna::parse_der(&validity, |reader| {
        reader.read_sequence(|times| Ok((read_time(times.next())?, read_time(times.next())?)))
    })
}

fn read_time(reader: BERReader) -> ASN1Result<OffsetDateTime> {
    if reader.lookahead_tag()? == TAG_UTCTIME {
        Ok(*reader.read_utctime()?.datetime())
    } else {
        Ok(*reader.read_generalized_time()?.datetime())
    }
}

fn date(time: OffsetDateTime) -> String {
    format!("{} {} {}", time.day(), time.month(), time.year())
}

fn moment(time: OffsetDateTime) -> String {
    format!("{} at {:02}:{:02} UTC", date(time), time.hour(), time.minute())
}

fn days(seconds: i64) -> String {
    match seconds / DAY_SECONDS {
        0 => "less than a day".to_owned(),
        1 => "1 day".to_owned(),
        days => format!("{days} days"),
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair, date_time_ymd};
    use time::Duration;

    use super::*;

    /// The problems of a certificate of `life` days from 1 January 2049, when it is `age` days old. Its dates are on
    /// both sides of 2050, where their encoding changes.
    fn problems(life: i64, age: i64) -> String {
        let config = Config::trial("router.example.net", PathBuf::new()).unwrap();
        let mut params = CertificateParams::new([config.hostname.readable()]).unwrap();
        params.not_before = date_time_ymd(2049, 1, 1);
        params.not_after = params.not_before + Duration::days(life);
        let issued = params.self_signed(&KeyPair::generate().unwrap()).unwrap();
        let now = (params.not_before + Duration::days(age)).unix_timestamp().cast_unsigned();
        Certificate::parse(issued.der(), Path::new("cert.pem"), &config).unwrap().problems(now).join("\n")
    }

    #[test]
    fn the_warning_comes_ahead_but_not_before_an_acme_client_would_renew() {
        for (life, last_quiet_day) in [(398, 367), (90, 67), (45, 30)] {
            assert_eq!(problems(life, last_quiet_day), "", "{life}");
            assert!(problems(life, last_quiet_day + 1).contains("expires on"), "{life}");
        }
    }

    #[test]
    fn dates_are_as_people_read_them() {
        assert!(problems(398, -1).contains("is not valid until 1 January 2049 at 00:00 UTC,"));
        assert!(problems(398, 397).contains("expires on 3 February 2050 at 00:00 UTC, in 1 day;"));
        assert!(problems(398, 400).contains("expired on 3 February 2050 at 00:00 UTC, 2 days ago,"));
    }
}
