//! A `System` on a thread of its own, which a history can stop under its pool.

use std::thread::JoinHandle;

use actix::System;
use actix_pool::{Pool, PoolBuilder};

use crate::worker::Cast;

pub struct Host {
    system: System,
    thread: Option<JoinHandle<()>>,
}

impl Host {
    pub fn start<W: Cast>(builder: PoolBuilder<W>) -> (Self, Pool<W>) {
        let (started, pool) = std::sync::mpsc::channel();
        let thread = std::thread::spawn(move || {
            let runner = System::new();
            runner.block_on(async { started.send((System::current(), builder.start().unwrap())).unwrap() });
            runner.run().unwrap();
        });
        let (system, pool) = pool.recv().unwrap();
        (Self { system, thread: Some(thread) }, pool)
    }

    pub fn stop(&mut self) {
        self.system.stop();
        self.thread.take().into_iter().for_each(|thread| thread.join().unwrap());
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.stop();
    }
}
