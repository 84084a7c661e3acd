//! A job that comes back.

use std::any::Any;
use std::fmt;

use super::JobInfo;
use crate::error::JobError;

/// A user's message or reply, with its type forgotten.
pub(crate) type Erased = Box<dyn Any + Send>;

/// A job that failed or was refused, with the message if the pool still held it.
///
/// The pool holds a message until its handler takes it, and to the end if the job has a retry. So to
/// get back the jobs that crash, give them `retry_crashes(Retry::attempts(1))`.
///
/// ```
/// use actix_pool::{Cause, Input, JobError, PoolSupervisor, Refusal};
///
/// let (sender, letters) = std::sync::mpsc::channel();
/// let pool = PoolSupervisor::from_fn(|n: u32| n).on_dead_letter(move |letter| _ = sender.send(letter)).start()?;
/// pool.close();
/// pool.do_send(Input::new(7));
/// let mut letter = letters.recv().unwrap();
/// assert_eq!(letter.reason, JobError::Refused(Refusal::Closed(Cause::Requested)));
/// assert_eq!(letter.take_message::<Input<u32, u32>>().unwrap().value, 7);
/// # Ok::<(), actix_pool::StartError>(())
/// ```
#[non_exhaustive]
pub struct DeadLetter {
    /// How the job ended.
    pub reason: JobError,
    /// The job's details. An `attempt` of 0 means that it never started.
    pub job: JobInfo,
    pub(crate) message: Option<Erased>,
    pub(crate) reply: Option<Erased>,
}

impl DeadLetter {
    /// Takes the message out, if it is there and is an `M`.
    ///
    /// It is gone if a handle to the job was still held when the job ended.
    pub fn take_message<M: Any>(&mut self) -> Option<M> {
        take_as(&mut self.message)
    }

    /// Takes out the `Err` reply of a [`JobError::Failed`] job, if `R` is the message's whole result type.
    pub fn take_reply<R: Any>(&mut self) -> Option<R> {
        take_as(&mut self.reply)
    }
}

fn take_as<T: Any>(place: &mut Option<Erased>) -> Option<T> {
    let value = place.take_if(|value| value.is::<T>())?;
    value.downcast().ok().map(|value| *value)
}

impl fmt::Debug for DeadLetter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadLetter")
            .field("reason", &self.reason)
            .field("job", &self.job)
            .field("has_message", &self.message.is_some())
            .finish_non_exhaustive()
    }
}
