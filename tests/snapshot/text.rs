//! The incidents that a snapshot remembers, and its text.

use std::any::type_name;

use actix_pool::JobError;
use tokio::time::sleep;

use crate::kit::*;
use crate::support::*;

#[test]
fn the_last_crashes_and_dead_letters_are_kept_newest_first_and_without_their_messages() {
    run_paused(async || {
        let (pool, messages) = (started(local(1)).await, Census::new());
        for number in 0..20 {
            pool.job(Crash).id(number).do_send();
            sleep(SECOND).await;
        }
        pool.pause();
        pool.job(Carry(messages.token())).deadline(SECOND).do_send();
        sleep(2 * SECOND).await;
        let snapshot = pool.snapshot();
        let crashes = snapshot.crashes.iter().map(|crash| {
            assert_eq!((crash.worker, &crash.reason), (Some(0), &panicked()));
            (crash.job.as_ref().unwrap().id.as_deref().unwrap().parse().unwrap(), crash.ago.as_secs())
        });
        assert_eq!(Vec::<(u8, u64)>::from_iter(crashes), Vec::from_iter((12..20).rev().zip(3..)));
        let letter = &snapshot.dead_letters[0];
        assert_eq!(
            (snapshot.dead_letters.len(), &letter.reason, letter.ago),
            (8, &JobError::Expired, SECOND)
        );
        assert_eq!(letter.job.as_ref().unwrap().message_type, type_name::<Carry>());
        assert_eq!(messages.alive(), 0);
    });
}

#[test]
fn the_text_leads_with_the_diagnosis_and_stays_short_and_clean_whatever_users_write() {
    run_paused(async || {
        let nasty = |number: usize| format!("{number}\n\x1b[2J\u{202e}{}", "\u{7f}é".repeat(5000));
        let pool = started(local(200).name(nasty(0))).await;
        for number in 0..20 {
            let panic = run_on_worker::<(), _>(move |_, _| panic!("{BOOM}{}", nasty(number)));
            pool.job(panic).id(nasty(number)).do_send();
        }
        pool.wait_idle().await;
        for number in 0..400 {
            pool.job(Nap(HOUR)).id(nasty(number)).tenant(nasty(number)).category(nasty(number)).do_send();
        }
        sleep(SECOND).await;
        let snapshot = pool.snapshot();
        let text = snapshot.to_string();
        assert_eq!(text.lines().next(), Some(&*snapshot.diagnosis));
        assert!((15_000..20_000).contains(&text.len()), "{}", text.len());
        assert!(
            !text.contains(|letter: char| letter != '\n' && (letter.is_control() || letter == '\u{202e}'))
        );
        let titles = text.lines().skip(1).filter(|line| !line.starts_with("  "));
        assert_eq!(
            Vec::from_iter(titles.filter_map(|line| line.split([':', '"']).next())),
            [
                "pool ",
                "jobs",
                "workers",
                "waiting",
                "busiest tenants",
                "busiest categories",
                "last crashes",
                "last dead letters"
            ]
        );
        assert!(text.contains(r"\n\u{1b}[2J\u{202e}") && text.contains("more workers"), "{text}");
        assert!(matches!(&snapshot.crashes[0].reason, JobError::Panicked(message) if message.len() <= 256));
    });
}
