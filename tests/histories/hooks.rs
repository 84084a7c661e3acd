//! The user's own middleware and queue.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use actix::ResponseFuture;
use actix_pool::{JobError, JobInfo, JobQueue, Middleware};

use crate::journal::SharedJournal;

/// Enters each attempt in the journal, and has the worker rest for so long after it.
pub struct Witness(pub SharedJournal, pub Duration);

impl Middleware for Witness {
    fn before(&self, job: &JobInfo) -> Option<ResponseFuture<()>> {
        self.0.lock().seen_before.push(job.number);
        None
    }

    fn after(&self, job: &JobInfo, _: Result<(), &JobError>) -> Option<ResponseFuture<()>> {
        self.0.lock().seen_after.push(job.number);
        (!self.1.is_zero()).then(|| Box::pin(tokio::time::sleep(self.1)) as _)
    }
}

/// Takes from the front and from the back, as the numbers fall.
#[derive(Default)]
pub struct OddQueue(Mutex<VecDeque<JobInfo>>);

impl JobQueue for OddQueue {
    fn push(&self, job: JobInfo) {
        let mut jobs = self.0.lock().unwrap();
        if job.number.is_multiple_of(2) { jobs.push_back(job) } else { jobs.push_front(job) }
    }

    fn pop(&self) -> Option<JobInfo> {
        self.0.lock().unwrap().pop_front()
    }
}
