//! The page in headless Chromium, driven over WebDriver.

use std::{
    fs::File,
    io::Write,
    path::Path,
    process::{Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    crowd::{Crowd, FAILED},
    support::{Fleet, Process, request, wait_until},
};

/// No request leaves this machine: the browser's own services are off, and no name resolves.
const CHROMIUM_FLAGS: [&str; 10] = [
    "--headless",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,900",
];

struct Browser {
    address: String,
    session: String,
    _driver: Process,
    _home: TempDir,
}

impl Browser {
    fn open(url: &str) -> Self {
        let home = TempDir::new().unwrap();
        let mut driver = Command::new("chromedriver");
        let driver =
            Process::start(driver.arg("--port=0").env("HOME", home.path()).env("TMPDIR", home.path()));
        let line = driver.line_with("started successfully on port");
        let address = format!("127.0.0.1:{}", line.trim_end_matches('.').rsplit(' ').next().unwrap());
        let mut browser = Self { address, session: "/session".into(), _driver: driver, _home: home };

        let wishes = json!({ "goog:chromeOptions": { "args": CHROMIUM_FLAGS }, "goog:loggingPrefs": { "browser": "ALL" } });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wishes } }));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({ "url": url }));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let answer = request(&self.address, "POST", &format!("{}{path}", self.session), &body.to_string());
        assert_eq!(answer.code, 200, "{}", answer.body);
        serde_json::from_str::<Value>(&answer.body).unwrap()["value"].take()
    }

    /// The text of each element that `selector` matches.
    fn texts(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])].map((found) => found.textContent)";
        serde_json::from_value(self.post("/execute/sync", json!({ "script": script, "args": [selector] })))
            .unwrap()
    }

    /// The text of each match that is wholly on the screen without scrolling.
    fn on_first_screen(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])]
            .filter((found) => found.getBoundingClientRect().bottom + scrollY <= innerHeight)
            .map((found) => found.textContent)";
        serde_json::from_value(self.post("/execute/sync", json!({ "script": script, "args": [selector] })))
            .unwrap()
    }

    /// Clicks the first match that has `text`, once there is one.
    fn click(&self, selector: &str, text: &str) {
        let script = "const found = [...document.querySelectorAll(arguments[0])]
            .find((found) => found.textContent.includes(arguments[1]));
            found?.click();
            return Boolean(found)";
        let call = json!({ "script": script, "args": [selector, text] });
        wait_until(&format!("{text} can be clicked"), || self.post("/execute/sync", call.clone()) == true);
    }

    /// Saves a picture as `name` in the folder that `RATECAST_PICTURES` names, if it is set. The docs use these.
    fn take_picture(&self, name: &str) {
        let Some(folder) = std::env::var_os("RATECAST_PICTURES") else { return };
        let answer = request(&self.address, "GET", &format!("{}/screenshot", self.session), "");
        let encoded = serde_json::from_str::<Value>(&answer.body).unwrap()["value"].take();
        let picture = File::create(Path::new(&folder).join(name)).unwrap();
        let mut decoder =
            Command::new("base64").arg("-d").stdin(Stdio::piped()).stdout(picture).spawn().unwrap();
        decoder.stdin.take().unwrap().write_all(encoded.as_str().unwrap().as_bytes()).unwrap();
        assert!(decoder.wait().unwrap().success());
    }

    fn shows(&self, selector: &str, text: &str) -> bool {
        self.texts(selector).iter().any(|found| found.contains(text))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        request(&self.address, "DELETE", &self.session, "");
    }
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_page_follows_a_transfer_to_its_end_and_shows_names_as_text() {
    let mut fleet = Fleet::start();
    let browser = Browser::open(&format!("http://{}/", fleet.http));
    wait_until("the page says how to begin", || browser.shows("main", "No peer has joined"));

    let names = ["<script>", "<img src=x onerror=alert(1)>", "node-1"];
    names.iter().for_each(|name| fleet.join(name));
    // At this rate the transfer outlasts any deadline here, so the page is sure to be seen in the middle of it.
    fleet.publish("<b>.bin", 8_000_000, "500kbit");
    browser.click(".transfers a", "<b>.bin");
    wait_until("a peer is under way", || {
        browser.texts("td.percent").iter().any(|share| share != "0%" && share != "100%")
    });
    wait_until("the allocation names the peers", || browser.shows(".allocation text", "<script>"));
    assert_eq!(browser.texts("figcaption"), ["Planned", "Measured"]);
    wait_until("the bottleneck is named", || browser.shows("dd", "the source's uplink"));

    assert!(fleet.ratecast("set origin --up 20mbit --ticket-file publish").status().unwrap().success());
    wait_until("every peer is done", || browser.texts(".peers .badge") == ["done"; 3]);
    assert_eq!(browser.texts("td.percent"), ["100%"; 3]);
    assert!(browser.texts(".epochs tbody tr").len() >= 2);

    let shown = browser.texts(".peers .name");
    assert!(names.iter().all(|name| shown.iter().any(|text| text == name)), "{shown:?}");
    assert!(browser.shows("h2", "<b>.bin"));
    assert_eq!(browser.texts("body script, body img, body b"), [""; 0]);

    browser.click("nav a", "Overview");
    wait_until("the catalogue has the copies", || browser.shows(".catalogue td", "3 of 3"));
    wait_until("the catalogue lists its peers", || browser.shows(".catalogue .name", "<script>"));
    assert!(fleet.ratecast("cancel --ticket-file publish").status().unwrap().success());
    wait_until("the history has the transfer", || browser.shows(".history .name", "<b>.bin"));
    assert_eq!(browser.texts("body script, body img, body b"), [""; 0]);
    browser.take_picture("dashboard-history.png");
    assert_eq!(browser.post("/se/log", json!({ "type": "browser" })), json!([]));

    fleet.stop_coordinator();
    wait_until("the page says that it is stale", || browser.shows("#lost:not([hidden])", "does not answer"));
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_one_failed_peer_of_200_is_on_the_first_screen_and_its_subnet_a_click_away() {
    let fleet = Fleet::start();
    let browser = Browser::open(&format!("http://{}/", fleet.http));
    let _crowd = Crowd::gather(&fleet);
    wait_until("the failure is in view", || {
        let rows = browser.on_first_screen(".trouble tbody tr");
        rows.first().is_some_and(|row| row.starts_with(FAILED) && row.contains("the disk is full"))
    });
    assert_eq!(browser.on_first_screen(".transfers tbody tr").len(), 3);
    browser.take_picture("dashboard.png");

    browser.click(".trouble a", "model");
    wait_until("the peers are grouped", || browser.texts(".subnet strong").len() == 4);
    assert!(browser.on_first_screen(".problem")[0].starts_with(FAILED));
    browser.take_picture("dashboard-transfer.png");
    browser.click(".subnet", "1 failed");
    wait_until("its subnet is listed", || browser.texts(".peers .name").len() == 50);
    assert_eq!(browser.texts(".peers .name")[0], FAILED);
    assert_eq!(browser.texts("body img"), [""; 0]);
}
