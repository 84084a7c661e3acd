//! The fair queue against parking workers, and the move to it against a stop.

use super::explore;
use super::rig::{Rig, TRY, no_options, tell, tell_with};
use crate::job::RawOptions;
use crate::{Cause, Share};

fn of_tenant() -> RawOptions {
    let mut options = no_options();
    options.set_tenant("a");
    options
}

/// Detects: a sender that leaves its job among the arrivals, and claims no worker.
#[test]
fn a_tenants_job_wakes_a_parking_worker() {
    explore(3, || {
        let mut rig = Rig::new(1, |config| config.users.tenants = Some(Box::new(|_| Share::default())));
        assert!(rig.beside_last_worker(|rig| tell_with(&rig.engine, 1, of_tenant(), TRY)));
        rig.settle();
        assert_eq!(rig.ran(), [1]);
    });
}

/// Detects: a fair queue that takes jobs once the pool has halted.
#[test]
fn jobs_that_move_to_the_fair_queue_as_the_pool_stops_end_once() {
    explore(2, || {
        let rig = Rig::new(1, |_| {});
        assert!(tell(&rig.engine, 1, TRY));
        let sender = rig.spawn(|engine| tell_with(engine, 2, of_tenant(), TRY));
        rig.engine.control.stop(Cause::Requested);
        let (accepted, stats) = (1 + u64::from(sender.join().unwrap()), rig.engine.control.stats());
        assert_eq!((stats.accepted, stats.failed, stats.waiting), (accepted, accepted, 0));
    });
}
