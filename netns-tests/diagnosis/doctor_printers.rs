//! What `linkzone doctor` asks a printer.

use hickory_proto::rr::RecordType::PTR;

use super::doctor::{Diagnosis, diagnose, printer, routed_site};
use crate::lab::{self, Family::V4, eventually};
use crate::peers::ipp_port::SUCCESS;
use crate::peers::ipp_printer::IppPrinter;
use crate::sites::site::{HOST_ZONE, PRINTERS, ZONE, listing};

const BAD_REQUEST: &[u8] = b"HTTP/1.1 400 Bad Request\r\n\r\n";
const FORBIDDEN: &[u8] = b"HTTP/1.1 403 Forbidden\r\n\r\n";

fn only_if(is_welcome: bool) -> Vec<u8> {
    if is_welcome { SUCCESS } else { BAD_REQUEST }.to_vec()
}

#[test]
#[ignore = "needs avahi-daemon, dbus-daemon and ippeveprinter"]
fn a_printer_that_rejects_its_new_name_fails_until_it_is_told_that_name() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let mut printer = IppPrinter::start_unconfigured(lab, &site.lan.host, "inkjet", "Front Desk");
        site.serve();
        site.client(V4).wait_for(PRINTERS, PTR, &[listing("Front Desk")]);
        let name = format!("inkjet.{HOST_ZONE}");

        diagnose(&site, &["--insecure"]).blames(&[("ipp", "failed", "in the Host header", &format!("`-n {name}`"))]);

        printer.restart_as(lab, &site.lan.host, &name);
        // Its services are gone for a moment, until Avahi has claimed them again.
        eventually(|| {
            let detail = diagnose(&site, &["--insecure"]).detail("ipp").to_owned();
            let uri = |scheme| format!("{scheme}://{name}:8631/ipp/print");
            (detail == format!("Front Desk answers at {} and {}", uri("ipp"), uri("ipps"))).then_some(()).ok_or(detail)
        });
    });
}

#[test]
fn each_way_in_which_a_printer_fails_a_request_has_its_own_remedy() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let port = printer(&site, "Plotter");
        site.serve();
        let fails = |script, cause, remedy| {
            port.answer_with(script);
            diagnose(&site, &["--insecure"]).blames(&[("ipp", "failed", cause, remedy)]);
        };

        fails(|head| only_if(head.contains("Host: inkjet.local:631")), "Host header", "[[share]]");
        fails(|head| only_if(head.contains("Host: 10.77.1.2:631")), "Host header", "ipp://10.77.1.2:631/queues/main");
        fails(|head| if head.contains(".local:") { FORBIDDEN } else { BAD_REQUEST }.to_vec(), "Host header", "subnet");
        fails(|_| BAD_REQUEST.to_vec(), "HTTP status 400", "IPP is on");
        fails(|_| FORBIDDEN.to_vec(), "HTTP status 403", "this client's subnet");
        fails(|_| b"HTTP/1.1 200 OK\r\n\r\n\x01\x01\x04\x06".to_vec(), "0x0406", "no queue \"queues/main\"");
        fails(|_| [b"HTTP/1.1 200 OK\r\nX: ".as_slice(), &[b'x'; 1 << 20]].concat(), "not IPP", "IPP is on");

        port.answer_with(|_| b"HTTP/1.1 401 Unauthorized\r\n\r\n".to_vec());
        assert!(diagnose(&site, &["--insecure"]).blames(&[]).detail("ipp").contains("password"));
        port.answer_with(|head| {
            only_if(head.starts_with("POST /queues/main HTTP/1.1\r\nHost: inkjet.floor1.example.net:631\r\n"))
        });
        diagnose(&site, &["--insecure"]).blames(&[]);
    });
}

#[test]
fn a_printer_that_never_answers_is_given_up() {
    lab::run(|lab| {
        let site = routed_site(lab);
        printer(&site, "Plotter").answer_with(|_| Vec::new());
        site.serve();

        diagnose(&site, &["--insecure"]).blames(&[("ipp", "failed", "no reply in 6 s", "Restart the printer")]);
    });
}

#[test]
fn the_service_to_try_can_be_named() {
    lab::run(|lab| {
        let site = routed_site(lab);
        let entry = "[[service]]\nlink = 'lan1'\nname = 'Stamp'\ntype = '_ipps._tcp'\nhost = 'stamp'\n\
                     addresses = ['10.77.1.2']\nport = 9";
        printer(&site, "Plotter");
        site.serve_with(entry);

        diagnose(&site, &["--insecure"]).blames(&[]);
        diagnose(&site, &["--insecure", "--instance", "stamp"]).blames(&[("service-port", "failed", "Stamp", "Start")]);
        diagnose(&site, &["--insecure", "--instance", "Nobody"]).blames(&[(
            "browse-udp",
            "failed",
            "Nobody",
            "browse",
        )]);
    });
}

#[test]
fn a_host_name_with_a_space_is_sent_escaped_and_gets_a_warning() {
    lab::run(|lab| {
        let site = routed_site(lab);
        printer(&site, "Plotter")
            .answer_with(|head| only_if(head.contains(r"Host: inkjet.First\032Floor.example.net:")));
        lab.proxy().config(&site.config("").replace("host-domain", "# host-domain")).start(53, &["lan1"]);

        Diagnosis::of(site.linkzone(&["doctor", ZONE, "--json", "--insecure"])).blames(&[(
            "addresses",
            "warning",
            "cannot look that name up",
            "`host-domain`",
        )]);
    });
}
