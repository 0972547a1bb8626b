//! The status page in a browser.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::lab;
use crate::lab::Family::V4;
use crate::peers::browser::Browser;
use crate::peers::http::STATUS_PORT;
use crate::peers::responder::Responder;
use crate::sites::site::Site;

const NAMES: &str =
    "[...document.querySelectorAll('#services tr:not(.beneath) td:first-child')].map(cell => cell.textContent)";
const MARKUP: &str = "<img src=x onerror=alert(1)><i>Odd</i>";

/// Few tests, as starting the browser costs more than all the rest.
#[test]
#[ignore = "needs Chromium"]
fn the_page_lists_services_as_text_narrows_them_by_search_and_updates_itself() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let proxy = site.serve();
        let responder = Responder::start(&site.lan.host, &[V4]);
        let plotter = site.printer("Plotter", 30);
        for device in [&plotter, &site.printer("Laser", 31), &site.printer(MARKUP, 32)] {
            responder.announce(device);
        }

        let mut browser = Browser::open(lab, &lab.router, &format!("http://127.0.0.1:{STATUS_PORT}/"));
        browser.wait_for(NAMES, json!([MARKUP, "Laser", "Plotter"]));
        assert_eq!(browser.evaluate("document.querySelectorAll('img, i').length"), 0);

        browser.type_into("#search", "LAN1 10.77.1.31");
        browser.wait_for(NAMES, json!(["Laser"]));
        browser.evaluate("location.hash = 'search=odd'");
        browser.wait_for(NAMES, json!([MARKUP]));
        browser.type_into("#search", "plot");
        browser.wait_for(NAMES, json!(["Plotter"]));

        responder.announce(&site.printer("Inkjet", 33));
        responder.announce(&site.printer("Wide Plotter", 34));
        responder.say_goodbye(&plotter);
        browser.wait_for(NAMES, json!(["Wide Plotter"]));

        proxy.signal(Signal::SIGTERM);
        browser.wait_for("document.body.innerText.includes('The proxy does not answer')", json!(true));
    });
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_groups_pages_sorts_filters_and_shows_a_clients_view_on_a_desk_and_a_phone() {
    lab::run(|lab| {
        let site = Site::new(lab);
        let rule = "[[rule]]\nclient-links = ['office']\ninstances = ['P7']\naction = 'deny'";
        let scanner = "link = 'lan1'\nname = 'Copier'\nhost = 'copier'\naddresses = ['10.77.1.9']\nport = 80";
        let copier = ["_ipp._tcp", "_uscan._tcp"].map(|kind| format!("[[service]]\ntype = '{kind}'\n{scanner}\n"));
        site.serve_with(&format!("{rule}\n{}[[group]]\ndomain = 'all.example.net'", copier.concat()));
        let responder = Responder::start(&site.lan.host, &[V4]);
        let (long, old) = ("W".repeat(63), site.printer("Old", 90));
        for number in 1..=25 {
            let printer = site.printer(&format!("P{number}"), 30 + number);
            responder.announce(&printer.with_txt(&format!("note=Room {}", 50 - number)));
        }
        responder.announce(&site.printer(&long, 80).with_txt(&format!("note={}", "x".repeat(240))));
        responder.announce(&old);
        responder.say_goodbye(&old);
        let mut browser = Browser::open(lab, &lab.router, &format!("http://127.0.0.1:{STATUS_PORT}/"));
        let shows = |id: &str, text: &str| format!("document.getElementById({id:?}).innerText.includes({text:?})");

        browser.wait_for(&shows("departures", "it said goodbye"), json!(true));
        browser.wait_for(&shows("services", "1–20 of 27."), json!(true));
        browser.wait_for(&format!("{NAMES}.slice(0, 3)"), json!(["Copier", "P1", "P2"]));
        let beneath = "[...document.querySelectorAll('#services tbody tr')].slice(1, 3).map(row => row.innerText[1])";
        assert_eq!(browser.evaluate(beneath), json!(["i", "u"]));
        assert_eq!(browser.evaluate(&shows("groups", "all.example.net")), true);

        browser.press("#services", "Next");
        browser.wait_for(NAMES, json!(["P20", "P21", "P22", "P23", "P24", "P25", long]));
        for width in [1200, 360] {
            let screen = json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
            browser.call("Emulation.setDeviceMetricsOverride", screen);
            let fits =
                "[...document.querySelectorAll('td')].every(it => it.getBoundingClientRect().right <= innerWidth)";
            browser.wait_for(&format!("innerWidth == {width} && {fits}"), json!(true));
            assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true);
        }

        browser.press("#services", "Location");
        browser.wait_for(&format!("{NAMES}.slice(0, 2)"), json!(["P25", "P24"]));
        browser.press("#services", "TXT");
        browser.wait_for(&shows("services", "note=Room 25"), json!(true));

        browser.choose("#type", "_uscan._tcp");
        browser.wait_for(NAMES, json!(["Copier"]));
        browser.choose("#type", "");
        browser.choose("#link", "group:all.example.net");
        browser.choose("#as", "ofice");
        browser.wait_for(&shows("viewer", "neither an IP address nor an interface"), json!(true));
        browser.choose("#as", "office");
        browser.wait_for(&shows("viewer", "the subnets of office"), json!(true));
        browser.choose("#state", "hidden");
        browser.wait_for(NAMES, json!(["P7"]));
        assert_eq!(browser.evaluate(&shows("services", "the [[rule]] on line 4 hides it")), true);
    });
}
