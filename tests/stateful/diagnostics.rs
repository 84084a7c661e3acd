//! What the compiler tells someone who forgot a handler.

use std::fs;
use std::path::Path;
use std::process::Command;

/// Left to itself, rustc words each of these cases differently.
const PROGRAM: &str = "
use actix_pool::{AsyncHandler, JobContext, Pool, Stateful};

struct Job<const N: u8>;
impl<const N: u8> actix::Message for Job<N> { type Result = (); }

struct HasNone;
struct HasOne;
struct HasTwo;
impl AsyncHandler<Job<1>> for HasOne { async fn handle(&mut self, _: Job<1>, _: &JobContext<Self>) {} }
impl AsyncHandler<Job<1>> for HasTwo { async fn handle(&mut self, _: Job<1>, _: &JobContext<Self>) {} }
impl AsyncHandler<Job<2>> for HasTwo { async fn handle(&mut self, _: Job<2>, _: &JobContext<Self>) {} }

fn send(none: Pool<Stateful<HasNone>>, one: Pool<Stateful<HasOne>>, two: Pool<Stateful<HasTwo>>) {
    none.do_send(Job::<3>);
    one.do_send(Job::<4>);
    one.addr().do_send(Job::<5>);
    two.do_send(Job::<6>);
}
";

/// What `cargo check` prints for a library that depends on this one. Its dependencies are those that built this test.
fn check(program: &str) -> String {
    let (root, project) =
        (env!("CARGO_MANIFEST_DIR"), Path::new(env!("CARGO_TARGET_TMPDIR")).join("newcomer"));
    let manifest = format!(
        "[package]\nname = 'newcomer'\nedition = '2024'\n[workspace]\n\
         [dependencies]\nactix = '0.13'\nactix-pool = {{ path = {root:?} }}\n"
    );
    fs::create_dir_all(project.join("src")).unwrap();
    fs::write(project.join("Cargo.toml"), manifest).unwrap();
    fs::write(project.join("src/lib.rs"), program).unwrap();
    fs::copy(Path::new(root).join("Cargo.lock"), project.join("Cargo.lock")).unwrap();
    let arguments = ["check", "--offline", "--quiet", "--color=never", "--target-dir=target"];
    let output = Command::new(env!("CARGO")).args(arguments).current_dir(project).output().unwrap();
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_missing_handler_is_reported_with_the_state_the_message_and_what_to_add() {
    let report = check(PROGRAM);
    let cases = [("HasNone", "Job<3>"), ("HasOne", "Job<4>"), ("HasOne", "Job<5>"), ("HasTwo", "Job<6>")];
    assert_eq!(report.matches("error[").count(), cases.len(), "{report}");
    for (state, message) in cases {
        let headline = format!("error[E0277]: `{state}` has no async handler for the message `{message}`");
        let advice = format!("add `impl AsyncHandler<{message}> for {state}`");
        assert!(report.contains(&headline) && report.contains(&advice), "{report}");
    }
}
