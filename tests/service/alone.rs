//! For tests of what a process has only one of: the global recorder, and its signals.

use std::process::Command;

use crate::support::run;

/// As `run`, in a process of its own: this program again, with only the calling test.
pub fn run_alone(test: impl AsyncFnOnce() + Send + 'static) {
    if std::env::var_os("ALONE").is_some() {
        return run(test);
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output = command.args(["--exact", &name]).env("ALONE", "1").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains(" 1 passed"), "{report}");
}
