//! `blocking()`, with a real synchronous client that has a runtime of its own.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use actix::prelude::*;
use actix_pool::{Async, Blocking, JobError, PoolBuilder, PoolSupervisor, StartError};
use reqwest::blocking::Client;
use tokio::runtime::{Builder, Handle};

use crate::kit::*;
use crate::logs::logger;
use crate::support::*;

/// A server on loopback that replies with the path, and notes it. `/slow` waits at the gate.
#[derive(Clone)]
struct Site {
    url: String,
    paths: Record<String>,
    gate: Gate,
}

impl Site {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let site = Self { url, paths: Record::new(), gate: Gate::new() };
        let served = site.clone();
        std::thread::spawn(move || {
            for connection in listener.incoming() {
                let (site, mut connection) = (served.clone(), connection.unwrap());
                std::thread::spawn(move || {
                    let lines = BufReader::new(&connection).lines().map(Result::unwrap);
                    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                    let path = head[0].split(' ').nth(1).unwrap();
                    site.paths.push(path.to_owned());
                    if path == "/slow" {
                        site.gate.pass_blocking();
                    }
                    write!(connection, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{path}").unwrap();
                });
            }
        });
        site
    }

    fn pool(&self) -> PoolBuilder<Fetcher> {
        let url = self.url.clone();
        PoolSupervisor::builder(move || {
            let fetcher = Fetcher { client: Client::builder().no_proxy().build().unwrap(), url: url.clone() };
            fetcher.get("/hello");
            fetcher
        })
        .blocking()
    }

    /// How many workers have been built and dropped since the last call.
    fn greetings(&self) -> [usize; 2] {
        let paths = self.paths.take();
        ["/hello", "/bye"].map(|wanted| paths.iter().filter(|path| *path == wanted).count())
    }
}

struct Fetcher {
    client: Client,
    url: String,
}

impl Fetcher {
    fn get(&self, path: &str) -> String {
        self.client.get(format!("{}{path}", self.url)).send().unwrap().text().unwrap()
    }
}

impl Actor for Fetcher {
    type Context = Context<Self>;
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        self.get("/bye");
    }
}

#[derive(Message)]
#[rtype(result = "String")]
struct Get(&'static str);

impl Handler<Get> for Fetcher {
    type Result = String;
    fn handle(&mut self, Get(path): Get, _: &mut Context<Self>) -> String {
        let page = self.get(path);
        assert!(page != "/bad", "{BOOM}");
        page
    }
}

#[test]
fn a_blocking_client_works_in_the_factory_the_handler_and_drop_through_a_crash() {
    run(async || {
        let site = Site::start();
        let pool = started(site.pool().workers(1)).await;
        assert_eq!(pool.send(Get("/one")).await.as_deref(), Ok("/one"));
        assert_eq!(pool.send(Get("/bad")).await, Err(boom()));
        assert_eq!(pool.addr().send(Get("/two")).await.as_deref(), Ok("/two"));
        assert_eq!(pool.close().await.stats.restarts, 1);
        assert_eq!(site.greetings(), [2, 2]);
    });
}

#[test]
fn the_caller_of_a_blocking_client_hears_of_a_timeout_and_the_worker_goes_on() {
    run(async || {
        let site = Site::start();
        let pool = started(site.pool().workers(1)).await;
        assert_eq!(pool.job(Get("/slow")).timeout(MS).send().await, Err(JobError::TimedOut));
        site.gate.open();
        assert_eq!(pool.send(Get("/next")).await.as_deref(), Ok("/next"));
        pool.close().await;
        assert_eq!(site.greetings(), [1, 1]);
    });
}

#[test]
fn a_pool_of_blocking_clients_grows_and_shrinks_and_grows_again() {
    watched(|| {
        futures::executor::block_on(async {
            let site = Site::start();
            let pool = site.pool().elastic(0..=3).idle_timeout(MS).start().unwrap();
            let replies: Vec<_> = (0..3).map(|_| pool.send(Get("/slow"))).collect();
            site.gate.reached_by(3).await;
            site.gate.open();
            futures::future::try_join_all(replies).await.unwrap();
            until(|| pool.stats().workers == 0).await;
            let [built, dropped] = site.greetings();
            assert!(built >= 3 && dropped == built, "{built} {dropped}");
            assert_eq!(pool.send(Get("/again")).await.as_deref(), Ok("/again"));
            assert_eq!(pool.close().await.stats.restarts, 0);
        })
    });
}

#[test]
fn a_blocking_client_says_goodbye_when_the_system_stops() {
    watched(|| {
        let (site, system) = (Site::start(), System::new());
        let pool = system.block_on(started(site.pool().workers(2)));
        System::current().stop();
        system.run().unwrap();
        futures::executor::block_on(site.paths.reaches(4));
        assert_eq!(site.greetings(), [2, 2]);
        drop(pool);
    });
}

#[test]
fn clients_that_the_factory_and_the_hooks_hold_may_block_when_they_are_dropped() {
    run(async || {
        let closed = Record::new();
        let client = |name| {
            let closed = closed.clone();
            OnDrop::new(move || {
                WAYS_TO_BLOCK[0]();
                closed.push(name);
            })
        };
        let (clients, hook) = ([client("factory"), client("factory")], client("hook"));
        let factory = move || {
            let _ = &clients;
            Worker::default()
        };
        let pool =
            started(PoolSupervisor::builder(factory).blocking().on_dead_letter(move |_| _ = &hook)).await;
        pool.close().await;
        assert_eq!(closed.take(), ["factory"; 2]);
        drop(pool);
        closed.reaches(3).await;
    });
}

/// Each is refused on a thread that drives a runtime.
const WAYS_TO_BLOCK: [fn(); 5] = [
    || Builder::new_current_thread().build().unwrap().block_on(async {}),
    || drop(Builder::new_current_thread().build()),
    || Handle::current().block_on(async { tokio::time::sleep(MS).await }),
    || {
        let (sender, _receiver) = tokio::sync::mpsc::channel(1);
        sender.blocking_send(()).unwrap();
    },
    || drop(tokio::sync::Mutex::new(()).blocking_lock()),
];

#[test]
fn closures_may_block_in_every_way_and_async_ones_still_run() {
    run(async || {
        let pool = PoolSupervisor::closures().blocking().workers(1).start().unwrap();
        for block in WAYS_TO_BLOCK {
            assert_eq!(pool.send(Blocking(block)).await, Ok(()));
        }
        let spawns = Async(|| async {
            let local = actix::spawn(tokio::time::sleep(MS)).await.is_ok();
            local && tokio::spawn(tokio::time::sleep(MS)).await.is_ok()
        });
        assert_eq!(pool.send(spawns).await, Ok(true));
        assert_eq!(pool.send(Blocking(|| System::current().id())).await, Ok(System::current().id()));
    });
}

#[test]
fn without_the_setting_the_crash_is_logged_with_its_name() {
    run(async || {
        let (logger, lines) = logger();
        let pool = PoolSupervisor::closures().workers(1).logger(logger.clone()).start().unwrap();
        for block in WAYS_TO_BLOCK {
            assert!(matches!(pool.send(Blocking(block)).await, Err(JobError::Panicked(_))));
        }
        pool.send(Blocking(|| panic!("{BOOM}"))).await.unwrap_err();
        pool.close().await;
        let errors = || lines.take().into_iter().filter(|line| line.starts_with("ERROR"));
        let hinted: Vec<_> = errors().map(|line| line.contains("`blocking()`")).collect();
        assert_eq!(hinted, [true, true, true, true, true, false]);

        let factory = || {
            WAYS_TO_BLOCK[0]();
            Worker::default()
        };
        let restart = actix_pool::Restart::default().start_attempts(1);
        let pool =
            PoolSupervisor::builder(factory).workers(1).restart(restart).logger(logger).start().unwrap();
        assert!(pool.ready().await.unwrap_err().to_string().contains("`blocking()`"));
        pool.close().await;
        assert!(errors().next().unwrap().contains("`blocking()`"));
    });
}

#[test]
fn each_worker_has_a_thread_of_its_own_unless_threads_says_otherwise() {
    run(async || {
        let many = cores().max(64) + 6;
        for (builder, threads) in [
            (builder().blocking(), many),
            (builder().threads(2).blocking(), 2),
            (builder().blocking().threads(3), 3),
        ] {
            let pool = started(builder.workers(many)).await;
            assert_eq!(HashSet::<_>::from_iter(threads_of(&pool).await).len(), threads);
            pool.close().await;
        }
    });
}

#[test]
fn neither_setting_goes_with_the_current_arbiter() {
    run(async || {
        for (builder, named) in
            [(local(1).blocking(), "blocking"), (local(1).outlive_system(), "outlive_system")]
        {
            assert!(matches!(builder.start(), Err(StartError::Invalid { setting, .. }) if setting == named));
        }
    });
}
