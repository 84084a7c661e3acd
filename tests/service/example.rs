//! Builds an example, and runs it as a child process.

use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;

use crate::support::watched;

/// Gives the example's program, up to date: `cargo test --test NAME` does not build examples.
///
/// It is built with this test's features, so that what has been compiled already is used again.
pub fn build(example: &str) -> PathBuf {
    let features = [
        ("actix-web", cfg!(feature = "actix-web")),
        ("dashboard", cfg!(feature = "dashboard")),
        ("metrics", cfg!(feature = "metrics")),
        ("nats", cfg!(feature = "nats")),
        ("tower", cfg!(feature = "tower")),
        ("tracing", cfg!(feature = "tracing")),
    ];
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo.args(["build", "--offline", "--message-format=json-render-diagnostics", "--example", example]);
    cargo.arg("--target-dir").arg(Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
    cargo.args(features.iter().filter(|(_, on)| *on).flat_map(|(name, _)| ["--features", name]));
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    // Cargo sets these for a test. Some build scripts watch them, and would run again.
    for (name, _) in std::env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    let output = cargo.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    let mut programs =
        messages.filter_map(|message| message.unwrap()["executable"].as_str().map(PathBuf::from));
    programs.next().expect("cargo names the program that it built")
}

/// Sends a signal, such as `TERM`, to a child process.
pub fn signal(pid: u32, name: &str) {
    assert!(Command::new("sh").args(["-c", &format!("kill -s {name} {pid}")]).status().unwrap().success());
}

/// A child process with piped output. It is killed if the test fails first.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// Waits for the first line of its standard output.
    pub fn first_line(&mut self) -> String {
        BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next().expect("it printed nothing").unwrap()
    }

    /// Waits for it to exit, and gives its exit code and its standard error. A hang fails.
    pub fn finish(&mut self) -> (Option<i32>, String) {
        let (pipe, (sender, errors)) = (self.0.stderr.take().unwrap(), mpsc::channel());
        watched(move || sender.send(io::read_to_string(pipe).unwrap()).unwrap());
        (self.0.wait().unwrap().code(), errors.recv().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
