//! A program that uses every path of `linkzone::client` as it was released. If it needs a change, so do its users.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use linkzone::client::{
    Browse, Change, Client, Data, Error, Event, Listing, Name, NameError, Options, Pin, Question, Record, Service, Srv,
    Status, Trust, Type, Update, Verdict, Via, Watch,
};

#[expect(dead_code, reason = "it would ask the network, so it is only compiled")]
async fn use_a_client(server: SocketAddr, pin: Pin, question: Question) -> Result<(), Error> {
    let mut options = Options::default();
    options.server = Some(server);
    for (via, trust) in [Via::Push, Via::Llq, Via::Query].into_iter().zip([
        Trust::System,
        Trust::Authorities(PathBuf::new()),
        Trust::Pins(vec![pin]),
        Trust::Dane,
        Trust::Insecure,
    ]) {
        (options.via, options.trust) = (Some(via), trust);
    }
    let client: Client = Client::new(options)?.clone();
    let records: Vec<Record> = client.query(&question).await?;
    let (Verdict::Gone | Verdict::Kept) = client.reconfirm(&records[0]).await?;
    let Listing { services, cut, .. } = client.list(question.name.clone()).await?;
    let _: [Vec<Service>; 2] = [services, client.services(cut[0].clone()).await?];

    let mut browse: Browse = client.browse(question.name.clone());
    match browse.next().await? {
        Update::Changes(changes) => {
            let (Change::Added(service) | Change::Updated(service) | Change::Removed(service)) = &changes[0];
            use_a_service(service);
        }
        Update::Status(status) | Update::Detail(Question { .. }, status) => use_a_status(status),
        Update::Cut(name) => drop::<Name>(name),
        _ => {}
    }
    let mut watch: Watch = client.watch();
    watch.add(question.clone());
    match watch.next().await {
        (Question { .. }, Event::Added(record) | Event::Removed(record)) => drop::<Record>(record),
        (_, Event::Status(status)) => use_a_status(status),
        _ => {}
    }
    watch.remove(&question);
    client.close().await;
    Ok(())
}

fn use_a_service(service: &Service) {
    let Service { name, host, port, priority, weight, addresses, txt, .. } = service;
    let _: ([&Name; 2], [&u16; 3]) = ([name, host], [port, priority, weight]);
    let _: (&Vec<IpAddr>, &Vec<Vec<u8>>) = (addresses, txt);
    let _: (String, String, Option<&[u8]>) = (service.instance(), service.service_type(), service.attribute("rp"));
}

fn use_a_status(status: Status) {
    let _: String = status.to_string();
    match status {
        Status::Polling(Some(error)) | Status::Interrupted(error) | Status::Failed(error) => use_an_error(error),
        Status::Live { via: Via::Push, .. } | Status::Static => println!("{status}"),
        _ => {}
    }
}

fn use_an_error(error: Error) {
    let _: &dyn std::error::Error = &error;
    match error {
        Error::Setup(text) => drop::<String>(text),
        Error::NoPush(name) | Error::NoLlq(name) | Error::NoTlsa(name) | Error::EndlessAlias(name) => {
            drop::<Name>(name)
        }
        Error::NotValidated(question) | Error::TooLarge(question) => drop::<Question>(question),
        Error::Unavailable { .. } | Error::Refused { .. } | Error::Declined { .. } | Error::Certificate { .. } => {
            println!("{error}");
        }
        _ => {}
    }
}

#[test]
fn names_work_as_released() {
    let name: Name = "A b._ipp._tcp.local".parse().unwrap();
    let kind = Name::local().prepend(&["_ipp", "_tcp"]).unwrap();
    assert_eq!((name.parent(), name.is_within(&kind), name.labels().count()), (Some(kind.clone()), true, 4));
    assert_eq!(name.labels_below(&kind), Some(vec![&b"A b"[..]]));
    assert_eq!(name.rebase(&kind, &Name::root()), Name::from_labels(["A b"]).ok());
    assert_eq!((name.to_lowercase().readable(), Name::root().as_wire()), ("a b._ipp._tcp.local".into(), &[0][..]));
    assert_eq!(name.to_string(), r"A\032b._ipp._tcp.local.");
    let faults = ["a..b".into(), "a".repeat(64), "a.".repeat(200), r"\9".into()].map(|it| it.parse::<Name>().err());
    assert_eq!(
        faults,
        [NameError::EmptyLabel, NameError::LongLabel, NameError::TooLong, NameError::BadEscape].map(Some)
    );
}

#[test]
fn records_work_as_released() {
    let (name, address) = (Name::local().clone(), IpAddr::from([192, 0, 2, 1]));
    let record = Record::address(name.clone(), address);
    assert_eq!(record, Record { name: name.clone(), rtype: Type::A, data: Data::Address(address) });
    assert_eq!((record.data.as_address(), record.data_text()), (Some(address), "192.0.2.1".into()));
    assert_eq!(record.question(), Question { name: name.clone(), rtype: "A".parse().unwrap() });
    assert!(Question::new(name.clone(), Type::ANY).matches(&record));
    assert!(Type::AAAA.is_address() && Type::TXT.is_data() && Type(12) == Type::PTR);

    let srv = Data::Srv(Srv { priority: 0, weight: 0, port: 631, target: name.clone() });
    assert_eq!(Record::new(name.clone(), Type::SRV, srv).data.target(), Data::Name(name).target());
    let text = Data::from_strings(["a=b"]);
    assert_eq!((text.strings().next(), text.to_wire()), (Some(&b"a=b"[..]), Cow::Borrowed(&b"\x03a=b"[..])));
    assert_eq!(text, Data::Bytes(text.to_wire().into()));
    assert!("no pin".parse::<Pin>().is_err());
}
