//! Loom models of the engine's protocols. They run the real [`Engine`](crate::engine::Engine), whose
//! locks and atomics are loom's under `--cfg actix_pool_loom`.
//!
//! A model lets a few threads race, and joins them. It then [settles](rig::Rig::settle) the pool,
//! which runs only those who have been woken, so a lost wake-up shows as a job that has not run.
//!
//! Each model names a fault that was put into the engine, and that made the model fail.

mod attempts;
mod cancel;
mod capacity;
mod gather;
mod retire;
mod rig;
mod shutdown;
mod tenants;
mod wake;
mod worker;

/// Runs `model` under every schedule with at most so many preemptions, or `LOOM_MAX_PREEMPTIONS`.
fn explore(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(model);
}
