//! An elastic pool grows by the calls that could start, whatever a limit holds back.

use std::convert::Infallible;
use std::future::pending;

use actix::prelude::*;
use actix_pool::{Pool, PoolBuilder, PoolSupervisor, Share};
use futures::FutureExt;
use tokio::time::sleep;

use crate::kit::{Other, Row};
use crate::support::*;

#[derive(Message)]
#[rtype(result = "()")]
struct Single;

/// Takes any job, alone or gathered, and ends none.
struct Endless;

impl Actor for Endless {
    type Context = Context<Self>;
}

impl<M: Message + 'static> Handler<M> for Endless {
    type Result = ResponseFuture<M::Result>;

    fn handle(&mut self, _: M, _: &mut Context<Self>) -> Self::Result {
        Box::pin(pending())
    }
}

/// An elastic pool whose new workers take a second to start. The tenant and the category "limited" run one job at a time,
/// and those called "fifty" that many.
async fn slow_to_grow(set: impl FnOnce(PoolBuilder<Endless>) -> PoolBuilder<Endless>) -> Pool<Endless> {
    let share = |name: &str| match name {
        "limited" => Share::weight(1).limit(1),
        "fifty" => Share::weight(1).limit(50),
        _ => Share::weight(1),
    };
    let build = |_| sleep(SECOND).map(|()| Ok::<_, Infallible>(Endless));
    let builder = PoolSupervisor::async_builder(build).on_current_arbiter().workers(1).elastic(1..=64);
    started(set(builder).tenants(share).category_limit("limited", 1).category_limit("fifty", 50)).await
}

#[test]
fn an_elastic_pool_grows_by_the_calls_of_other_jobs_while_gathered_ones_are_held() {
    run_paused(async || {
        for (tenant, category) in [("limited", "free"), ("free", "limited")] {
            for (rows, others, calls) in [(100, None, 40), (100, Some(2), 20), (2, Some(100), 1)] {
                let gather_others = |builder: PoolBuilder<Endless>| match others {
                    Some(most) => builder.gather::<Other>(most),
                    None => builder,
                };
                let pool = slow_to_grow(|builder| gather_others(builder).gather::<Row>(rows)).await;
                (0..50).for_each(|_| pool.job(Row(0)).tenant(tenant).category(category).do_send());
                sleep(MS).await;
                (0..40).for_each(|number| pool.job(Other(number)).tenant("other").do_send());
                sleep(MS).await;
                assert_eq!(pool.stats().workers, 1 + calls, "{tenant} {category} {rows} {others:?}");
            }
        }
    });
}

#[test]
fn an_elastic_pool_adds_one_worker_for_a_call_while_other_jobs_are_held() {
    run_paused(async || {
        for (tenant, category) in [("limited", "free"), ("free", "limited")] {
            let pool = slow_to_grow(|builder| builder.gather::<Row>(100)).await;
            pool.job(Row(0)).tenant(tenant).category(category).do_send();
            sleep(MS).await;
            (0..50).for_each(|number| pool.job(Other(number)).tenant(tenant).category(category).do_send());
            pool.job(Row(0)).tenant(tenant).category(category).do_send();
            (0..50).for_each(|number| pool.job(Row(number)).tenant("other").do_send());
            sleep(MS).await;
            assert_eq!(pool.stats().workers, 2, "{tenant} {category}");
        }
    });
}

#[test]
fn jobs_that_a_tenants_limit_and_a_categorys_hold_at_once_add_no_workers() {
    run_paused(async || {
        let pool = slow_to_grow(|builder| builder.gather::<Row>(100)).await;
        pool.job(Single).tenant("limited").category("limited").do_send();
        sleep(MS).await;
        (0..50).for_each(|number| pool.job(Row(number)).tenant("limited").do_send());
        (0..50).for_each(|number| pool.job(Row(number)).tenant("free").category("limited").do_send());
        pool.job(Row(0)).tenant("other").do_send();
        sleep(MS).await;
        assert_eq!(pool.stats().workers, 2);
    });
}

#[test]
fn two_gathered_types_under_one_limit_do_not_hide_other_jobs() {
    run_paused(async || {
        for (tenant, category) in [("fifty", "free"), ("free", "fifty")] {
            let pool = slow_to_grow(|builder| builder.gather::<Row>(100).gather::<Other>(100)).await;
            pool.job(Single).tenant("other").do_send();
            sleep(MS).await;
            for number in 0..50 {
                pool.job(Row(number)).tenant(tenant).category(category).do_send();
                pool.job(Other(number)).tenant(tenant).category(category).do_send();
            }
            (0..40).for_each(|_| pool.job(Single).tenant("other").do_send());
            sleep(MS).await;
            assert_eq!(pool.stats().workers, 42, "{tenant} {category}");
        }
    });
}
