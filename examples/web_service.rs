//! A web service that hashes passwords on a pool, and stays responsive under any load.
//!
//! ```text
//! PORT=8080 cargo run --release --features actix-web,metrics --example web_service
//! curl --data-binary 'correct horse' http://127.0.0.1:8080/hash
//! ```
//!
//! What it shows: CPU work stays off the server's threads. The pool's capacity turns overload into a
//! quick 503, and a deadline turns slowness into a 504, both through `?`. On SIGTERM the server answers
//! the requests in flight, and then the pool finishes the jobs that are left.
//! docs/services.md lists the routes and the settings.

use std::error::Error;
use std::fmt::Display;
use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::str::FromStr;
use std::time::Duration;

use actix::prelude::*;
use actix_pool::{JobOptions, Overflow, Pool, PoolState, PoolSupervisor};
use actix_web::error::ErrorInternalServerError;
use actix_web::web::{Bytes, Data, Path, PayloadConfig};
use actix_web::{App, HttpResponse, HttpServer, get, post};
use argon2::password_hash::phc::{Output, Salt};
use argon2::password_hash::{self, generate_salt};
use argon2::{Algorithm, Argon2, Block, Params, PasswordHash, Version};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

/// A longer body gets 413. This limit and the capacity bound what waiting jobs can hold.
const MAX_PASSWORD_BYTES: usize = 1024;

/// The bounds of the histograms' buckets, in seconds.
const BUCKETS: [f64; 10] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];

/// The worker. It keeps Argon2's working memory, so the number of workers bounds that too.
struct Hasher {
    params: Params,
    memory: Vec<Block>,
}

impl Hasher {
    fn new(params: Params) -> Self {
        Self { memory: vec![Block::new(); params.block_count()], params }
    }

    fn hash(&mut self, password: &[u8], salt: &[u8]) -> password_hash::Result<PasswordHash> {
        let (algorithm, version) = (Algorithm::Argon2id, Version::V0x13);
        let mut output = [0; Params::DEFAULT_OUTPUT_LEN];
        let argon2 = Argon2::new(algorithm, version, self.params.clone());
        argon2.hash_password_into_with_memory(password, salt, &mut output, &mut self.memory)?;
        Ok(PasswordHash {
            algorithm: algorithm.ident(),
            version: Some(version.into()),
            params: (&self.params).try_into()?,
            salt: Some(Salt::new(salt)?),
            hash: Some(Output::new(&output)?),
        })
    }
}

impl Actor for Hasher {
    type Context = Context<Self>;
}

/// Replies with a salted Argon2id hash.
#[derive(Message)]
#[rtype(result = "password_hash::Result<PasswordHash>")]
struct HashPassword(Bytes);

impl Handler<HashPassword> for Hasher {
    type Result = password_hash::Result<PasswordHash>;

    fn handle(&mut self, HashPassword(password): HashPassword, _: &mut Context<Self>) -> Self::Result {
        self.hash(&password, &generate_salt())
    }
}

/// Fails unless the hash is that of the password, with this service's parameters.
#[derive(Message)]
#[rtype(result = "password_hash::Result<()>")]
struct Verify(Bytes, PasswordHash);

impl Handler<Verify> for Hasher {
    type Result = password_hash::Result<()>;

    fn handle(&mut self, Verify(password, phc): Verify, _: &mut Context<Self>) -> Self::Result {
        let salt = phc.salt.ok_or(password_hash::Error::SaltInvalid)?;
        let matches = self.hash(&password, &salt)?.hash == phc.hash;
        matches.then_some(()).ok_or(password_hash::Error::PasswordInvalid)
    }
}

/// Stores a user's hash. Standard output stands in for the database.
#[derive(Message)]
#[rtype(result = "password_hash::Result<()>")]
struct Import {
    user: u64,
    password: Bytes,
}

impl Handler<Import> for Hasher {
    type Result = password_hash::Result<()>;

    fn handle(&mut self, Import { user, password }: Import, _: &mut Context<Self>) -> Self::Result {
        println!("{user} {}", self.hash(&password, &generate_salt())?);
        Ok(())
    }
}

#[post("/hash")]
async fn hash(pool: Data<Pool<Hasher>>, password: Bytes) -> actix_web::Result<String> {
    let phc = pool.send(HashPassword(password)).await?.map_err(internal)?;
    Ok(format!("{phc}\n"))
}

/// Calls the pool twice, so the pool must stay open for as long as requests are in flight.
#[post("/hash/verified")]
async fn verified_hash(pool: Data<Pool<Hasher>>, password: Bytes) -> actix_web::Result<String> {
    let phc = pool.send(HashPassword(password.clone())).await?.map_err(internal)?;
    pool.send(Verify(password, phc.clone())).await?.map_err(internal)?;
    Ok(format!("{phc}\n"))
}

/// Answers before the job has run, so the pool must outlive the server.
#[post("/import/{user}")]
async fn import(
    pool: Data<Pool<Hasher>>,
    user: Path<u64>,
    password: Bytes,
) -> actix_web::Result<HttpResponse> {
    pool.try_send(Import { user: *user, password })?;
    Ok(HttpResponse::Accepted().finish())
}

/// Sends no job, so it never waits behind one. A full pool is healthy.
#[get("/health")]
async fn health(pool: Data<Pool<Hasher>>) -> HttpResponse {
    match pool.state() {
        PoolState::Open => HttpResponse::Ok().body("ok\n"),
        _ => HttpResponse::ServiceUnavailable().finish(),
    }
}

#[get("/metrics")]
async fn scrape(prometheus: Data<PrometheusHandle>) -> HttpResponse {
    HttpResponse::Ok().content_type("text/plain; version=0.0.4; charset=utf-8").body(prometheus.render())
}

/// The details go to the operator, not to the client.
fn internal(error: password_hash::Error) -> actix_web::Error {
    eprintln!("web_service: a hash failed: {error}");
    ErrorInternalServerError("Internal Server Error")
}

#[actix_web::main]
async fn main() -> ExitCode {
    let served = serve().await.inspect_err(|error| eprintln!("web_service: {error}"));
    if served.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn serve() -> Result<(), Box<dyn Error>> {
    let port: u16 = setting("PORT", 8080)?;
    let workers = setting("WORKERS", std::thread::available_parallelism()?.get())?;
    let capacity = setting("CAPACITY", 32)?;
    let deadline = Duration::from_millis(setting("TIMEOUT_MS", 5000)?);
    let memory = setting("ARGON2_KIB", Params::DEFAULT_M_COST)?;
    let params = Params::new(memory, Params::DEFAULT_T_COST, Params::DEFAULT_P_COST, None)
        .map_err(|error| format!("ARGON2_KIB: {error}"))?;

    // Before the pool starts: it reports to the recorder that it finds then.
    let prometheus = install_prometheus()?;
    let pool = PoolSupervisor::builder(move || Hasher::new(params.clone()))
        .name("argon2")
        // On a signal, actix-web stops the `System`, which would take the pool and its jobs along.
        .outlive_system()
        .workers(workers)
        .capacity(capacity)
        .overflow(Overflow::Refuse)
        // Unlike `job_timeout`, a deadline counts the wait too, as the client does.
        .options(JobOptions::<HashPassword>::new().deadline(deadline).fail_on_err())
        .options(JobOptions::<Verify>::new().deadline(deadline).fail_on_err())
        .options(JobOptions::<Import>::new().fail_on_err())
        .metrics()
        .start()?;
    pool.ready().await?;

    let (shared, prometheus) = (Data::new(pool.clone()), Data::new(prometheus));
    let app = move || {
        App::new()
            .app_data(shared.clone())
            .app_data(prometheus.clone())
            .app_data(PayloadConfig::new(MAX_PASSWORD_BYTES))
            .service((hash, verified_hash, import, health, scrape))
    };
    let server = HttpServer::new(app)
        // A client that hangs up then drops its `send`, which withdraws a job that has not started.
        .h1_allow_half_closed(false)
        .bind((Ipv4Addr::LOCALHOST, port))
        .map_err(|error| format!("cannot listen on port {port}: {error}"))?;
    println!("listening on http://{}", server.addrs()[0]);

    // The server stops first: until its last request is answered, a handler may still need the pool.
    server.run().await?;
    let stats = pool.close().await.stats;
    eprintln!(
        "web_service: {} succeeded, {} failed, {} refused",
        stats.succeeded, stats.failed, stats.refused
    );
    Ok(())
}

/// Reads a setting from the environment.
fn setting<T: FromStr<Err: Display>>(name: &str, default: T) -> Result<T, String> {
    let Some(value) = std::env::var_os(name) else { return Ok(default) };
    value.to_string_lossy().parse().map_err(|error| format!("{name}={value:?}: {error}"))
}

fn install_prometheus() -> Result<PrometheusHandle, Box<dyn Error>> {
    let prometheus = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
    let handle = prometheus.clone();
    // The recorder keeps each sample until a scrape or an upkeep, so without this it could grow for ever.
    actix::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            handle.run_upkeep();
        }
    });
    Ok(prometheus)
}
