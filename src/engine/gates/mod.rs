//! Gates: what holds a job back from the queues although a worker may be free. An earlier job of its key, a
//! delay, a backoff, or its category's limit.
//!
//! A job that has ended never enters: each gate asks that under its own lock, which the job's end takes later.
//! Once the pool has halted, no gate lets a job on, so the stop finds them where they are.

mod affinity;
mod keys;
mod permits;

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use self::affinity::KeyAffinity;
use self::keys::KeyShard;
use self::permits::Limit;
use crate::engine::config::Config;
use crate::engine::queues::Queues;
use crate::engine::status::Status;
use crate::engine::workers::Workers;
use crate::job::{JobRecord, Key, Phase, State};
use crate::sync::{AtomicUsize, Mutex, SeqCst};

pub(crate) struct Gates {
    config: Arc<Config>,
    status: Arc<Status>,
    workers: Arc<Workers>,
    queues: Arc<Queues>,
    // No two of these locks are held at once.
    keys: Box<[CachePadded<Mutex<KeyShard>>]>,
    limits: Box<[Mutex<Limit>]>,
    /// By number, from when they need it until they end: the jobs that only a timer may hold, and any that
    /// must be found by age.
    listed: Mutex<BTreeMap<u64, Arc<JobRecord>>>,
    affinity: KeyAffinity,
    /// Waiting jobs that more workers would not help.
    held: CachePadded<AtomicUsize>,
    /// Permits of jobs that wait for one worker.
    lent: AtomicUsize,
}

/// Why a job could not start at once, although some worker is free.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Obstacle {
    /// The key has a live job.
    Key(Key),
    /// The limit has no permit left.
    Limit(usize),
    /// Its key's worker is not free.
    Worker(usize),
    /// Its key's worker is yet to be chosen, and may be a busy one.
    NoWorker(Key),
}

impl Gates {
    pub(super) fn new(
        config: &Arc<Config>,
        status: &Arc<Status>,
        workers: &Arc<Workers>,
        queues: &Arc<Queues>,
    ) -> Arc<Self> {
        Arc::new(Self {
            config: Arc::clone(config),
            status: Arc::clone(status),
            workers: Arc::clone(workers),
            queues: Arc::clone(queues),
            keys: (0..config.key_shards).map(|_| CachePadded::default()).collect(),
            limits: config.category_limits.iter().map(|(_, most)| Mutex::new(Limit::new(*most))).collect(),
            listed: Mutex::default(),
            affinity: KeyAffinity::default(),
            held: CachePadded::default(),
            lent: AtomicUsize::new(0),
        })
    }

    pub(super) fn held(&self) -> usize {
        self.held.load(SeqCst)
    }

    #[inline]
    pub(super) fn set_held(&self, state: &mut State, held: bool) {
        if std::mem::replace(&mut state.is_held, held) != held {
            self.held.fetch_add(if held { 1 } else { usize::MAX }, SeqCst);
        }
    }

    pub(super) fn list(&self, job: &Arc<JobRecord>) {
        let (mut listed, mut state) = (self.listed.lock(), job.state.lock());
        if state.phase != Phase::Ended && !std::mem::replace(&mut state.is_listed, true) {
            listed.insert(job.number(), Arc::clone(job));
        }
    }

    pub(super) fn unlist(&self, job: &JobRecord) {
        self.listed.lock().remove(&job.number());
    }

    /// The oldest listed job that waits or backs off.
    pub(super) fn oldest(&self) -> Option<Arc<JobRecord>> {
        let waits =
            |job: &&Arc<JobRecord>| matches!(job.state.lock().phase, Phase::Waiting | Phase::BackingOff);
        self.listed.lock().values().find(waits).cloned()
    }

    /// Every job that may be held.
    pub(super) fn jobs(&self) -> Vec<Arc<JobRecord>> {
        let mut jobs: Vec<_> = self.listed.lock().values().cloned().collect();
        self.keys.iter().for_each(|shard| jobs.extend(shard.lock().held().cloned()));
        self.limits.iter().for_each(|limit| jobs.extend(limit.lock().held().cloned()));
        jobs
    }

    /// Whether it stands, given that so many jobs which are not at the gates yet will meet it first.
    pub(super) fn stands(&self, obstacle: Obstacle, ahead: usize) -> bool {
        match obstacle {
            Obstacle::Key(key) => ahead > 0 || self.is_live(key),
            Obstacle::Limit(limit) => self.limits[limit].lock().free() <= ahead,
            Obstacle::NoWorker(key) => self.usual_worker(key).is_none(),
            Obstacle::Worker(id) => {
                self.workers.slot(id).mailbox.is_open() && (ahead > 0 || !self.workers.is_free(id))
            }
        }
    }
}
