//! The `web_service` example, over real HTTP on a free loopback port.
//!
//! With `WORKERS=0`, jobs wait until `close` starts a worker. That is the gate of these tests.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use argon2::{Argon2, PasswordVerifier};

use crate::example::{self, Running};
use crate::metrics::value;
use crate::support::{Record, watched};

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| example::build("web_service"));

/// The service on a free port, with cheap hashes and a timeout that no test reaches.
fn command(settings: &[(&str, &str)]) -> Command {
    let mut command = Command::new(&*PROGRAM);
    command.envs([
        ("PORT", "0"),
        ("WORKERS", "1"),
        ("CAPACITY", "8"),
        ("TIMEOUT_MS", "3600000"),
        ("ARGON2_KIB", "64"),
    ]);
    command.envs(settings.iter().copied());
    command
}

/// Runs a test against a service of its own, which is killed even if the test hangs.
fn with_service(settings: &[(&str, &str)], test: impl FnOnce(&Service) + Send + 'static) -> Running {
    let mut process = Running::start(&mut command(settings));
    let address = process.first_line().strip_prefix("listening on http://").unwrap().to_owned();
    assert!(address.starts_with("127.0.0.1:"), "{address}");
    let service = Service { address, pid: process.0.id() };
    watched(move || test(&service));
    process
}

struct Service {
    address: String,
    pid: u32,
}

impl Service {
    /// Sends a request on a new connection. `rest` is its last headers and its body.
    fn send(&self, route: &str, rest: &[u8]) -> TcpStream {
        self.try_send(route, rest).unwrap()
    }

    fn try_send(&self, route: &str, rest: &[u8]) -> io::Result<TcpStream> {
        let mut connection = TcpStream::connect(&self.address)?;
        let head = format!("{route} HTTP/1.1\r\nHost: {}\r\nConnection: close\r\n", self.address);
        connection.write_all(&[head.as_bytes(), rest].concat())?;
        Ok(connection)
    }

    fn post(&self, password: &[u8]) -> TcpStream {
        self.post_to("/hash", password).unwrap()
    }

    fn post_to(&self, path: &str, password: &[u8]) -> io::Result<TcpStream> {
        let length = format!("Content-Length: {}\r\n\r\n", password.len());
        self.try_send(&format!("POST {path}"), &[length.as_bytes(), password].concat())
    }

    /// Gives `None` if the server does not answer, as once it has stopped listening.
    fn ask(&self, path: &str, password: &[u8]) -> Option<Response> {
        Response::try_read(self.post_to(path, password).ok()?)
    }

    fn get(&self, path: &str) -> Response {
        Response::read(self.send(&format!("GET {path}"), b"\r\n"))
    }

    fn metric(&self, name: &str) -> f64 {
        value(&self.get("/metrics").body, &format!("actix_pool_{name}{{pool=\"argon2\"}}"))
    }

    fn wait_for(&self, metric: &str, wanted: f64) {
        while self.metric(metric) != wanted {
            std::thread::yield_now();
        }
    }
}

#[derive(Debug)]
struct Response {
    status: u16,
    head: String,
    body: String,
}

impl Response {
    fn read(connection: TcpStream) -> Self {
        Self::try_read(connection).expect("no answer")
    }

    fn try_read(mut connection: TcpStream) -> Option<Self> {
        let mut text = String::new();
        connection.read_to_string(&mut text).ok()?;
        let (head, body) = text.split_once("\r\n\r\n")?;
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Some(Self { status, head: head.into(), body: body.into() })
    }

    fn has_header(&self, header: &str) -> bool {
        self.head.lines().any(|line| line.eq_ignore_ascii_case(header))
    }

    fn is_hash_of(&self, password: &[u8]) -> bool {
        self.status == 200 && Argon2::default().verify_password(password, self.body.trim_end()).is_ok()
    }
}

#[test]
fn a_password_gets_a_salted_hash_that_verifies_and_shows_in_the_metrics() {
    with_service(&[], |service| {
        let password = b"caf\xe9 \0\n";
        let [first, second] = [(); 2].map(|()| Response::read(service.post(password)));
        assert!(first.body.starts_with("$argon2id$v=19$m=64,t=2,p=1$"), "{first:?}");
        assert!(first.is_hash_of(password) && second.is_hash_of(password) && !first.is_hash_of(b"other"));
        assert_ne!(first.body, second.body);

        service.wait_for("jobs_succeeded_total", 2.0);
        let page = service.get("/metrics");
        assert!(page.has_header("content-type: text/plain; version=0.0.4; charset=utf-8"), "{page:?}");
        assert_eq!(value(&page.body, r#"actix_pool_job_run_seconds_bucket{pool="argon2",le="+Inf"}"#), 2.0);
    });
}

#[test]
fn a_full_pool_answers_503_with_retry_after_and_stays_healthy() {
    with_service(&[("WORKERS", "0"), ("CAPACITY", "2")], |service| {
        let _waiting = [service.post(b"one"), service.post(b"two")];
        service.wait_for("jobs_waiting", 2.0);
        for path in ["/hash", "/hash/verified", "/import/1"] {
            let refused = service.ask(path, b"three").unwrap();
            assert_eq!((refused.status, &*refused.body), (503, "Service Unavailable"));
            assert!(refused.has_header("retry-after: 1"), "{refused:?}");
        }
        assert_eq!(service.get("/health").status, 200);
    });
}

#[test]
fn a_job_that_waits_too_long_answers_504_and_frees_its_place() {
    with_service(&[("WORKERS", "0"), ("CAPACITY", "1"), ("TIMEOUT_MS", "5")], |service| {
        assert_eq!([(); 2].map(|()| Response::read(service.post(b"late")).status), [504; 2]);
    });
}

#[test]
fn an_oversized_body_answers_413_and_is_never_a_job() {
    with_service(&[], |service| {
        // The first is refused by its header alone, and the second before its last chunk has come.
        let declared = service.send("POST /hash", b"Content-Length: 1025\r\n\r\n");
        let chunks = format!("Transfer-Encoding: chunked\r\n\r\n401\r\n{}\r\n", "x".repeat(0x401));
        for mut connection in [declared, service.send("POST /hash", chunks.as_bytes())] {
            let mut status = [0; 12];
            connection.read_exact(&mut status).unwrap();
            assert_eq!(&status, b"HTTP/1.1 413");
        }
        assert!(Response::read(service.post(&[b'x'; 1024])).is_hash_of(&[b'x'; 1024]));
        service.wait_for("jobs_succeeded_total", 1.0);
        assert_eq!(service.metric("jobs_accepted_total"), 1.0);
    });
}

#[test]
fn a_client_that_hangs_up_withdraws_its_job() {
    with_service(&[("WORKERS", "0")], |service| {
        let connection = service.post(b"gone");
        service.wait_for("jobs_waiting", 1.0);
        drop(connection);
        service.wait_for("jobs_waiting", 0.0);
    });
}

/// Waits for a clean exit. Gives the users that were imported, in order, and the service's last words.
fn finish(mut process: Running) -> (Vec<usize>, String) {
    let output = process.0.stdout.take().unwrap();
    let output = std::thread::spawn(|| io::read_to_string(output).unwrap());
    let (code, summary) = process.finish();
    assert_eq!(code, Some(0), "{summary}");
    let user = |line: &str| line.split_once(" $argon2id$").unwrap().0.parse().unwrap();
    let mut users: Vec<_> = output.join().unwrap().lines().map(user).collect();
    users.sort_unstable();
    (users, summary)
}

#[test]
fn background_jobs_run_after_sigterm_or_ctrl_c_has_stopped_the_server() {
    for signal in ["TERM", "INT"] {
        let process = with_service(&[("WORKERS", "0"), ("CAPACITY", "30")], move |service| {
            for user in 0..30 {
                assert_eq!(service.ask(&format!("/import/{user}"), b"old").unwrap().status, 202);
            }
            example::signal(service.pid, signal);
        });
        let summary = "web_service: 30 succeeded, 0 failed, 0 refused\n".to_owned();
        assert_eq!(finish(process), ((0..30).collect(), summary));
    }
}

#[test]
fn sigterm_under_load_answers_every_accepted_request_and_runs_every_accepted_job() {
    const CLIENTS: usize = 16;
    let (verified, imported) = (Record::new(), Record::new());
    let records = (verified.clone(), imported.clone());
    // Hashes are slow enough that nearly every client has a request in flight at any moment.
    let process = with_service(&[("CAPACITY", "1000"), ("ARGON2_KIB", "256")], move |service| {
        let (verified, imported) = &records;
        let client = |first| {
            for user in (first..).step_by(CLIENTS) {
                let Some(queued) = service.ask(&format!("/import/{user}"), b"old") else { return };
                assert_eq!(queued.status, 202, "{queued:?}");
                imported.push(user);
                let Some(response) = service.ask("/hash/verified", b"new") else { return };
                verified.push(response);
            }
        };
        std::thread::scope(|scope| {
            (0..CLIENTS).for_each(|first| _ = scope.spawn(move || client(first)));
            futures::executor::block_on(verified.reaches(CLIENTS + CLIENTS / 2));
            example::signal(service.pid, "TERM");
        });
    });
    let (stored, summary) = finish(process);

    let (verified, mut imported) = (verified.take(), imported.take());
    verified.iter().for_each(|response| assert!(response.is_hash_of(b"new"), "{response:?}"));
    imported.sort_unstable();
    assert_eq!(stored, imported);
    // A request that had reached the pool and got no answer would leave a job over.
    let jobs = 2 * verified.len() + imported.len();
    assert_eq!(summary, format!("web_service: {jobs} succeeded, 0 failed, 0 refused\n"));
}

#[test]
fn a_bad_setting_or_a_taken_port_is_named() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    for (setting, named) in [
        (("CAPACITY", "-1"), "CAPACITY=\"-1\": "),
        (("ARGON2_KIB", "1"), "ARGON2_KIB: "),
        (("PORT", &*port), "cannot listen on port "),
    ] {
        let (code, errors) = Running::start(&mut command(&[setting])).finish();
        assert!(code == Some(1) && errors.contains(named), "{code:?} {errors}");
    }
}
