//! Gates: what holds a job back from the queues although a worker may be free. An earlier job of its key, a
//! delay, a backoff, the wait for more jobs to gather, its category's limit, or the breaker.
//!
//! A job that has ended never enters: each gate asks that under its own lock, which the job's end takes later.
//! Once the pool has halted, no gate lets a job on, so the stop finds them where they are.

mod affinity;
mod breaker;
mod census;
mod gather;
mod keys;
mod permits;

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

pub(crate) use permits::Permit;

use self::affinity::KeyAffinity;
use self::breaker::BreakerGate;
use self::census::Sleepers;
use self::gather::GatherGate;
use self::keys::KeyShard;
use self::permits::Limit;
use crate::engine::config::Config;
use crate::engine::queues::Queues;
use crate::engine::status::Status;
use crate::engine::timers::Timers;
use crate::engine::workers::Workers;
use crate::job::{JobRecord, Key, Phase, State, TenantId, TenantMap, forget_tenant};
use crate::sync::{AtomicUsize, Mutex, SeqCst};

pub(crate) struct Gates {
    config: Arc<Config>,
    status: Arc<Status>,
    timers: Arc<Timers>,
    workers: Arc<Workers>,
    queues: Arc<Queues>,
    // No two of these locks are held at once.
    keys: Box<[CachePadded<Mutex<KeyShard>>]>,
    limits: Box<[Mutex<Limit>]>,
    gathering: Box<[Mutex<GatherGate>]>,
    breaker: Option<Mutex<BreakerGate>>,
    /// By tenant and number, from when they need it until they end: the jobs that only a timer may hold, and any that
    /// must be found by age.
    listed: Mutex<BTreeMap<(TenantId, u64), Arc<JobRecord>>>,
    delayed: Sleepers,
    backing_off: Sleepers,
    affinity: KeyAffinity,
    /// Waiting jobs that more workers would not help.
    held: CachePadded<AtomicUsize>,
    /// Those of them that have a named tenant: in all, and by tenant. Locked last.
    held_by_tenant: Mutex<(usize, TenantMap<usize>)>,
    /// For each gathered type, the ready jobs that may share a call.
    gatherable: Box<[AtomicUsize]>,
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
    /// The tenant is at its limit, or rests for its rate.
    Tenant(TenantId),
    /// Its key's worker is not free.
    Worker(usize),
    /// Its key's worker is yet to be chosen, and may be a busy one.
    NoWorker(Key),
}

impl Gates {
    pub(super) fn new(
        config: &Arc<Config>,
        status: &Arc<Status>,
        timers: &Arc<Timers>,
        workers: &Arc<Workers>,
        queues: &Arc<Queues>,
    ) -> Arc<Self> {
        Arc::new(Self {
            config: Arc::clone(config),
            status: Arc::clone(status),
            timers: Arc::clone(timers),
            workers: Arc::clone(workers),
            queues: Arc::clone(queues),
            keys: (0..config.key_shards).map(|_| CachePadded::default()).collect(),
            limits: config.category_limits.iter().map(|(_, most)| Mutex::new(Limit::new(*most))).collect(),
            breaker: config.breaker.map(|settings| Mutex::new(BreakerGate::new(settings))),
            gathering: config.gatherings.iter().map(|_| Mutex::default()).collect(),
            listed: Mutex::default(),
            held_by_tenant: Mutex::default(),
            delayed: Sleepers::default(),
            backing_off: Sleepers::default(),
            affinity: KeyAffinity::default(),
            held: CachePadded::default(),
            gatherable: config.gatherings.iter().map(|_| AtomicUsize::new(0)).collect(),
            lent: AtomicUsize::new(0),
        })
    }

    /// How many waiting jobs more workers would not help.
    pub(super) fn held(&self) -> usize {
        self.held.load(SeqCst) + self.queues.held_for_tenants()
    }

    /// How many jobs of this tenant wait, and how many of others. One that is on its way somewhere is in neither.
    pub(super) fn holdings(&self, tenant: TenantId) -> (usize, usize) {
        let (own_queued, all_queued) = self.queues.waiting_of(tenant);
        let (all_held, by_tenant) = (self.held.load(SeqCst), self.held_by_tenant.lock());
        let own_held = match tenant == TenantId::default() {
            true => all_held.saturating_sub(by_tenant.0),
            false => by_tenant.1.get(&tenant).copied().unwrap_or_default(),
        };
        (own_queued + own_held, all_queued - own_queued + all_held.saturating_sub(own_held))
    }

    #[inline(always)]
    pub(super) fn set_held(&self, job: &JobRecord, state: &mut State, held: bool) {
        if state.is_held != held || job.options.gathering().is_some() {
            self.recount(job, state, held);
        }
    }

    #[inline(never)]
    fn recount(&self, job: &JobRecord, state: &mut State, held: bool) {
        if std::mem::replace(&mut state.is_held, held) != held {
            let step = if held { 1 } else { usize::MAX };
            self.held.fetch_add(step, SeqCst);
            job.options.tenant.as_ref().inspect(|tenant| self.count_for_tenant(tenant.id, step));
        }
        if let Some(gathering) = job.options.gathering() {
            self.count_gatherable(gathering, state);
        }
    }

    fn count_for_tenant(&self, tenant: TenantId, step: usize) {
        if tenant != TenantId::default() {
            let (all, by_tenant) = &mut *self.held_by_tenant.lock();
            let own = by_tenant.entry(tenant).or_default();
            (*all, *own) = (all.wrapping_add(step), own.wrapping_add(step));
            if *own == 0 {
                forget_tenant(by_tenant, tenant);
            }
        }
    }

    pub(super) fn list(&self, job: &Arc<JobRecord>) {
        let (mut listed, mut state) = (self.listed.lock(), job.state.lock());
        if state.phase != Phase::Ended && !std::mem::replace(&mut state.is_listed, true) {
            listed.insert(self.listed_as(job), Arc::clone(job));
        }
    }

    pub(super) fn unlist(&self, job: &JobRecord) {
        self.listed.lock().remove(&self.listed_as(job));
    }

    fn listed_as(&self, job: &JobRecord) -> (TenantId, u64) {
        // A user's queue takes the place of fairness.
        (
            if self.config.users.queue.is_none() { job.options.tenant().id } else { TenantId::default() },
            job.number(),
        )
    }

    /// The oldest listed job that waits or backs off: of this tenant or, if that has none, of some other.
    pub(super) fn oldest(&self, tenant: TenantId) -> Option<Arc<JobRecord>> {
        let waits =
            |job: &&Arc<JobRecord>| matches!(job.state.lock().phase, Phase::Waiting | Phase::BackingOff);
        let (listed, from) = (self.listed.lock(), (tenant, 0));
        listed.range(from..).chain(listed.range(..from)).map(|(_, job)| job).find(waits).cloned()
    }

    /// Every job that may be held.
    pub(super) fn jobs(&self) -> Vec<Arc<JobRecord>> {
        let mut jobs: Vec<_> = self.listed.lock().values().cloned().collect();
        self.keys.iter().for_each(|shard| jobs.extend(shard.lock().held().cloned()));
        self.limits.iter().for_each(|limit| jobs.extend(limit.lock().held().cloned()));
        self.gathering.iter().for_each(|gate| jobs.extend(gate.lock().held().cloned()));
        self.breaker.iter().for_each(|gate| jobs.extend(gate.lock().held().cloned()));
        jobs
    }

    /// Whether it stands, given that so many jobs which are not at the gates yet will meet it first.
    pub(super) fn stands(&self, obstacle: Obstacle, ahead: usize) -> bool {
        match obstacle {
            Obstacle::Key(key) => ahead > 0 || self.is_live(key),
            Obstacle::Limit(limit) => {
                let free = self.limits[limit].lock().free();
                free <= ahead + self.queues.wanting_permits(limit)
            }
            Obstacle::Tenant(tenant) => self.queues.is_at_its_cap(tenant, ahead),
            Obstacle::NoWorker(key) => self.usual_worker(key).is_none(),
            Obstacle::Worker(id) => {
                self.workers.slot(id).mailbox.is_open()
                    && (ahead > 0 || !self.workers.is_free(id) || self.queues.has_tenants_job_for(id))
            }
        }
    }
}
