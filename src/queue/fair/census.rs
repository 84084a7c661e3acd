//! A summary of the fair queue, at a cost that does not grow with it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::FairQueue;
use super::account::Account;
use crate::job::{Tenant, TenantId, TenantMap};

/// A queue of this many jobs is long.
const LONG: usize = 64;

/// How many tenants a census looks at: of those with the longest queues, and of any.
const SAMPLE: usize = 1024;

#[derive(Default)]
pub(crate) struct Census {
    /// Each one's name, waiting jobs and running jobs. In a crowd, one without a long queue may be overlooked.
    pub(crate) busiest: Vec<(Option<Arc<str>>, usize, usize)>,
    /// Of the jobs for any worker: how many wait for a tenant's or a category's limit, and for a tenant's rate.
    pub(crate) held_by_limit: usize,
    pub(crate) held_by_rate: usize,
}

pub(super) fn note_length<J>(
    longest: &mut BTreeSet<(u32, TenantId)>,
    tenant: TenantId,
    account: &mut Account<J>,
) {
    let magnitude = if account.waiting < LONG { 0 } else { account.waiting.ilog2() };
    if magnitude != account.magnitude {
        longest.remove(&(std::mem::replace(&mut account.magnitude, magnitude), tenant));
        longest.extend((magnitude > 0).then_some((magnitude, tenant)));
    }
}

impl<J: AsRef<Tenant>> FairQueue<J> {
    /// Names up to `most` tenants. Only jobs carry names, so one with none waiting must be among those in `running`.
    pub(crate) fn census(&mut self, most: usize, running: &TenantMap<Option<Arc<str>>>) -> Census {
        let held = self.held();
        let long = self
            .longest
            .iter()
            .rev()
            .take(SAMPLE)
            .filter_map(|(_, tenant)| self.accounts.get_key_value(tenant));
        let short = self.accounts.iter().take(SAMPLE).filter(|(_, own)| own.magnitude == 0);
        let mut found = Vec::from_iter(long.chain(short).filter(|(_, own)| own.waiting + own.running > 0));
        found.sort_unstable_by_key(|(tenant, own)| (Reverse(own.waiting + own.running), **tenant));
        let name =
            |tenant: TenantId, own: &Account<J>| match own.lanes.first().and_then(|own| own.jobs.first()) {
                Some((_, job)) => Some(job.as_ref().name.clone()),
                None => running.get(&tenant).cloned(),
            };
        let named =
            found.iter().filter_map(|(tenant, own)| Some((name(**tenant, own)?, own.waiting, own.running)));
        let busiest = named.take(most).collect();
        Census {
            busiest,
            held_by_limit: held.saturating_sub(self.held_by_rate),
            held_by_rate: self.held_by_rate,
        }
    }
}
