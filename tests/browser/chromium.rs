//! A headless Chromium, driven over WebDriver on loopback.
//!
//! `CHROMIUM` and `CHROMEDRIVER` name the two programs, which are otherwise looked for on the `PATH`.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use reqwest::blocking::Client;
use serde_json::{Value, json};
use tempfile::TempDir;

/// How long a test waits for the page to show something.
const PATIENCE: Duration = Duration::from_secs(40);

const FLAGS: [&str; 8] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1400,1000",
];

fn program(setting: &str, names: &[&str]) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut on_path =
        std::env::split_paths(&path).flat_map(|folder| names.iter().map(move |name| folder.join(name)));
    let found = std::env::var_os(setting).map(PathBuf::from).or_else(|| on_path.find(|file| file.is_file()));
    found.unwrap_or_else(|| panic!("{} is not on the PATH: run .ci/browser, or set {setting}", names[0]))
}

fn is_root() -> bool {
    Command::new("id").arg("-u").output().is_ok_and(|output| output.stdout.trim_ascii() == b"0")
}

pub struct Browser {
    client: Client,
    /// The driver's address, and once there is a session, that one's.
    url: String,
    driver: Child,
    profile: TempDir,
}

impl Browser {
    pub fn open(page: &str) -> Self {
        let mut driver = Command::new(program("CHROMEDRIVER", &["chromedriver"]));
        let mut driver = driver.arg("--port=0").stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(driver.stdout.as_mut().unwrap()).lines();
        let port = lines.map(Result::unwrap).find_map(|line| {
            line.split_once("successfully on port ").map(|(_, port)| port.trim_end_matches('.').to_owned())
        });
        let mut browser = Self {
            client: Client::builder().no_proxy().timeout(2 * PATIENCE).build().unwrap(),
            url: format!("http://127.0.0.1:{}", port.expect("chromedriver names its port")),
            driver,
            profile: TempDir::new().unwrap(),
        };
        let mut flags = Vec::from(FLAGS.map(String::from));
        flags.push(format!("--user-data-dir={}", browser.profile.path().display()));
        // Chromium does not start as root with its sandbox on.
        flags.extend(is_root().then(|| "--no-sandbox".to_owned()));
        let wanted = json!({
            "goog:chromeOptions": { "binary": program("CHROMIUM", &["chromium", "chromium-browser"]), "args": flags },
            "goog:loggingPrefs": { "browser": "WARNING" },
            "timeouts": { "script": PATIENCE.as_secs() * 1000 },
        });
        let session = browser.call("session", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.url += &format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser.call("url", json!({ "url": page }));
        browser
    }

    fn try_call(&self, command: &str, body: Value) -> Result<Value, Value> {
        let response =
            self.client.post(format!("{}/{command}", self.url)).body(body.to_string()).send().unwrap();
        let succeeded = response.status().is_success();
        let value = serde_json::from_reader::<_, Value>(response).unwrap()["value"].take();
        if succeeded { Ok(value) } else { Err(value) }
    }

    #[track_caller]
    fn call(&self, command: &str, body: Value) -> Value {
        self.try_call(command, body).unwrap()
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        self.call("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Waits until a change of the page makes a JavaScript expression true.
    #[track_caller]
    pub fn wait_until(&self, expression: &str) {
        let script = format!(
            "const check = () => ({expression}) && arguments[0]();
             const everything = {{ subtree: true, childList: true, characterData: true, attributes: true }};
             new MutationObserver(check).observe(document, everything);
             check();"
        );
        if let Err(error) = self.try_call("execute/async", json!({ "script": script, "args": [] })) {
            panic!(
                "{expression}: {}\n{}",
                error["error"],
                self.eval("document.body.innerText").as_str().unwrap()
            );
        }
    }

    /// Waits until some element that fits the selector has all of these in its text.
    #[track_caller]
    pub fn sees(&self, selector: &str, texts: &[&str]) {
        let (selector, texts) = (json!(selector), json!(texts));
        self.wait_until(&format!(
            "[...document.querySelectorAll({selector})].some(node => {texts}.every(text => node.innerText.includes(text)))"
        ));
    }

    pub fn press(&self, key: char) {
        let actions = ["keyDown", "keyUp"].map(|action| json!({ "type": action, "value": key }));
        self.call("actions", json!({ "actions": [{ "type": "key", "id": "keyboard", "actions": actions }] }));
    }

    /// Sends a command of the DevTools protocol.
    pub fn devtools(&self, command: &str, parameters: Value) {
        self.call("goog/cdp/execute", json!({ "cmd": command, "params": parameters }));
    }

    /// The warnings and errors in the console since the last call, those of the security policy included.
    pub fn complaints(&self) -> Value {
        self.call("se/log", json!({ "type": "browser" }))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Ending the session ends the browser.
        let _ = self.client.delete(&self.url).send();
        let _ = self.driver.kill();
        let _ = self.driver.wait();
    }
}
