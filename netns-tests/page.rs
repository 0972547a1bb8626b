//! The status page in a browser.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::lab;
use crate::lab::Family::V4;
use crate::peers::browser::Browser;
use crate::peers::http::STATUS_PORT;
use crate::peers::responder::Responder;
use crate::site::Site;

const NAMES: &str = "[...document.querySelectorAll('#services td:first-child')].map(cell => cell.textContent)";
const MARKUP: &str = "<img src=x onerror=alert(1)><i>Odd</i>";

/// One test, as starting the browser costs more than all the rest.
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
