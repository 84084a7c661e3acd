//! Two lively pools, and the page that shows them.
//!
//! ```text
//! cargo run --features dashboard --example dashboard
//! ```
//!
//! It prints the address to open. `PORT` chooses the port, and otherwise it takes a free one.
//!
//! What it shows: tenants with a load that swells and ebbs, a limited category, progress, retries, crashes, and now and
//! then a job that blocks its worker far past its timeout. The page has no login, so this listens on loopback only.

use std::io;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use actix::clock::sleep;
use actix::prelude::*;
use actix_pool::{Backoff, Dashboard, Pool, PoolState, PoolSupervisor, Retry, WorkerContext};
use actix_web::{App, HttpServer, web};

const TENANTS: [&str; 8] = ["acme", "acme", "acme", "acme", "globex", "globex", "initech", "umbrella"];
const SECOND: Duration = Duration::from_secs(1);

fn millis(range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

struct Clerk;

impl Actor for Clerk {
    type Context = Context<Self>;
}

/// Quick, and seldom crashes.
#[derive(Message)]
#[rtype(result = "()")]
struct RenderReceipt;

impl Handler<RenderReceipt> for Clerk {
    type Result = ();
    fn handle(&mut self, _: RenderReceipt, _: &mut Context<Self>) {
        std::thread::sleep(millis(40..120));
        if fastrand::u16(..300) == 0 {
            // A panic that prints nothing.
            std::panic::resume_unwind(Box::new("the template has no field `total`"));
        }
    }
}

/// Slow, and reports its progress.
#[derive(Message)]
#[rtype(result = "()")]
struct ExportLedger;

impl Handler<ExportLedger> for Clerk {
    type Result = ();
    fn handle(&mut self, _: ExportLedger, ctx: &mut Context<Self>) {
        for page in 1..=40 {
            std::thread::sleep(millis(60..120));
            ctx.progress().set(f64::from(page) / 40.0);
        }
    }
}

/// Hangs, as on a lock in a database.
#[derive(Message)]
#[rtype(result = "()")]
struct MonthlyInvoice;

impl Handler<MonthlyInvoice> for Clerk {
    type Result = ();
    fn handle(&mut self, _: MonthlyInvoice, _: &mut Context<Self>) {
        std::thread::sleep(25 * SECOND);
    }
}

/// Awaits a server that often says no.
#[derive(Clone, Message)]
#[rtype(result = "Result<(), ()>")]
struct SendMail;

impl Handler<SendMail> for Clerk {
    type Result = ResponseFuture<Result<(), ()>>;
    fn handle(&mut self, _: SendMail, _: &mut Context<Self>) -> Self::Result {
        Box::pin(async {
            sleep(millis(50..250)).await;
            if fastrand::u8(..5) == 0 { Err(()) } else { Ok(()) }
        })
    }
}

/// Sends jobs ten times a second, until the pools close.
async fn keep_busy(billing: Pool<Clerk>, mail: Pool<Clerk>) {
    let (start, retry) = (Instant::now(), Retry::attempts(3).backoff(Backoff::fixed(2 * SECOND)));
    let tenant = || TENANTS[fastrand::usize(..TENANTS.len())];
    for tick in (0_u64..).take_while(|_| billing.state() == PoolState::Open) {
        let swell = 1.0 + 0.7 * (start.elapsed().as_secs_f64() / 5.0).sin();
        for _ in 0..(6.5 * swell + fastrand::f64()) as usize {
            // A full pool refuses, and the page counts that.
            let _ = billing.job(RenderReceipt).tenant(tenant()).category("receipts").try_send();
        }
        if tick % 20 == 0 {
            billing
                .job(ExportLedger)
                .id(format!("export-{tick}"))
                .tenant(tenant())
                .category("exports")
                .do_send();
        }
        if tick % 600 == 100 {
            billing
                .job(MonthlyInvoice)
                .id(format!("invoice-{tick}"))
                .tenant("globex")
                .timeout(5 * SECOND)
                .do_send();
        }
        for _ in 0..(1.5 * swell + fastrand::f64()) as usize {
            let delay = if fastrand::u8(..10) == 0 { 20 * SECOND } else { Duration::ZERO };
            mail.job(SendMail).key(fastrand::u8(..)).retry(retry).delay(delay).do_send();
        }
        sleep(SECOND / 10).await;
    }
}

#[actix_web::main]
async fn main() -> io::Result<()> {
    let port = std::env::var("PORT").map_or(Ok(0), |port| port.parse::<u16>());
    let port =
        port.map_err(|_| io::Error::new(io::ErrorKind::InvalidInput, "PORT must be from 0 to 65535"))?;
    let billing = PoolSupervisor::builder(|| Clerk).name("billing").workers(8).capacity(1000);
    let billing = billing.category_limit("exports", 2).stuck_after(8 * SECOND).start()?;
    let mail = PoolSupervisor::builder(|| Clerk).name("mail").elastic(1..=6).idle_timeout(2 * SECOND);
    let mail = mail.key_affinity(false).start()?;

    let dashboard = Dashboard::new().pool(&billing).pool(&mail);
    let server = HttpServer::new(move || App::new().service(web::scope("/pools").service(dashboard.clone())));
    let server = server.workers(1).bind((Ipv4Addr::LOCALHOST, port))?;
    println!("open http://{}/pools", server.addrs()[0]);
    actix::spawn(keep_busy(billing, mail));
    server.run().await
}
