//! Seeded property tests of the code that reads what comes from outside: headers, ids, notes and subjects.
//!
//! Any bytes give a value or an error that is no larger than a small multiple of them, and what is written
//! reads back the same. `PROPERTY_SEED` picks other cases.

use async_nats::{HeaderMap, Message};
use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestCaseResult, TestRunner};
use proptest::{option, prop_oneof};
use time::OffsetDateTime;

use super::admin::DeadJob;
use super::api::Kept;
use super::error::Error;
use super::headers::{self, Labels, lines};
use super::note::{Note, Standing};
use super::tag::{Key, Tag};
use super::text::{RESERVED, escape, is_token, unescape};
use super::wire::{Failure, Kind, Packet, decode, read_reply, reply_token, to_json};

const TAG: Tag = Tag { key: Key { sequence: 7, stored_at: 99 }, deliveries: 2 };

/// The server's default `max_payload`.
const LIMIT: usize = 1 << 20;

/// What the readers look for, which random text would seldom hold.
#[rustfmt::skip]
const WORDS: &[&str] = &[
    "%", "%4", "%41", "%ff", "%0D%0A", " ", "\t", "\r", "\n", "\r\n", ":", ": ", ".", "*", ">", "-", "é", "\u{a0}",
    "\0", "Nats", "Nats-", "Nats-Rollup", "0", "1", "2", "18446744073709551615", "18446744073709551616", "bad-reply",
];

#[rustfmt::skip]
const NAMES: &[&str] = &[
    headers::ID, headers::VERSION, headers::REPLY, headers::TENANT, headers::FAILURE, headers::REASON,
    headers::DELIVERIES, headers::JOB_ID, headers::JOB_VERSION, headers::PAYLOAD_AT, "Nats-Rollup",
    "Nats-Schedule", "X-Nats-TTL", "a", "b",
];

fn check<S: Strategy>(cases: S, property: impl Fn(S::Value) -> TestCaseResult) {
    let seed = std::env::var("PROPERTY_SEED").map_or(1, |seed| seed.parse().unwrap());
    let config = Config {
        cases: 1000,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Config::default()
    };
    if let Err(failure) = TestRunner::new(config).run(&cases, property) {
        panic!("with PROPERTY_SEED={seed}: {failure}");
    }
}

fn word(words: &'static [&'static str]) -> impl Strategy<Value = String> {
    select(words).prop_map(String::from)
}

fn text() -> impl Strategy<Value = String> {
    let piece = prop_oneof![word(WORDS), any::<char>().prop_map(String::from)];
    vec(piece, 0..8).prop_map(|pieces| pieces.concat())
}

fn bytes() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![text().prop_map(Vec::from), vec(any::<u8>(), 0..24)]
}

/// A stored block of headers, well formed or not.
fn block() -> impl Strategy<Value = Vec<u8>> {
    let value = prop_oneof![9 => bytes(), 1 => text().prop_map(|text| text.repeat(200).into())];
    let named = (word(NAMES), value).prop_map(|(name, value)| [name.as_bytes(), b": ", &value].concat());
    vec(prop_oneof![4 => named, 1 => bytes()], 0..10)
        .prop_map(|lines| [b"NATS/1.0\r\n".into(), lines.join(&b"\r\n"[..])].concat())
}

fn labels() -> impl Strategy<Value = Labels> {
    let name = prop_oneof![8 => word(&["a", "b", "B", "traceparent"]), 1 => word(NAMES), 1 => text()];
    let value = prop_oneof![word(&["", "1", "a: b", "5%41 é"]), text()];
    (option::of(text()), option::of(text().prop_map(|name| name + "t")), vec((name, value), 0..4))
        .prop_map(|(id, tenant, headers)| Labels { id, tenant, headers })
}

fn message(headers: HeaderMap, payload: Bytes) -> Message {
    let (subject, headers) = ("jobs".into(), Some(headers));
    Message { subject, reply: None, payload, headers, status: None, description: None, length: 0 }
}

/// A packet as it comes back from a stream.
fn stored(packet: &Packet) -> Message {
    let block: String = lines(&packet.headers).map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    message(headers::parse(format!("NATS/1.0\r\n{block}\r\n").as_bytes()), packet.payload.clone())
}

fn listed(letter: Message) -> DeadJob {
    let packet = Packet { headers: letter.headers.unwrap_or_default(), payload: letter.payload.clone() };
    let kept = Kept { subject: "dead".into(), sequence: 1, time: OffsetDateTime::UNIX_EPOCH, packet };
    DeadJob::read(&kept, Some(letter.payload))
}

/// Whether a server would act on nothing in a packet but its id.
fn is_inert(packet: &Packet) -> bool {
    lines(&packet.headers)
        .all(|(name, value)| (name == headers::ID || !name.contains(RESERVED)) && !value.contains(RESERVED))
}

/// Gives stored bytes to every reader of headers and payloads.
fn read_every_way(block: &[u8], payload: Vec<u8>) -> TestCaseResult {
    let job = message(headers::parse(block), payload.into());
    let headers = job.headers.clone().unwrap_or_default();
    // A byte that is not UTF-8 becomes a character of three.
    let most = 3 * block.len();

    let dead = listed(job.clone());
    let texts = dead.headers.iter().flat_map(|(name, value)| [name, value]);
    let texts = texts.chain([&dead.failure, &dead.reason]).chain(&dead.id).chain(&dead.tenant);
    prop_assert!(texts.map(String::len).sum::<usize>() <= most);
    prop_assert!(Labels::of_job(&job).tenant.is_none_or(|name| (1..=1024).contains(&name.len())));
    prop_assert!(reply_token(&job).is_none_or(|token| !token.contains(['.', '*', '>', ' ', '\t'])));

    if let Err(error) = read_reply::<u64>(&job) {
        prop_assert!(matches!(error, Error::BadReply(_) | Error::DeadLettered(_)));
        prop_assert!(error.to_string().len() <= most + 1100);
    }
    let failure = decode::<u64>(&job).err().unwrap_or(Failure::new(Kind::Failed, "why"));
    prop_assert!((1..=1024).contains(&failure.reason.len()));
    let letter = Packet::dead_letter(&job, TAG, &failure, LIMIT);
    prop_assert!(letter.size() - job.payload.len() <= 20 * 1024);
    for packet in [
        letter,
        Packet::due_job(Some(&headers), job.payload.clone()),
        Packet::revived(&headers, job.payload.clone()),
    ] {
        prop_assert!(is_inert(&packet) && packet.payload == job.payload);
    }
    Ok(())
}

#[test]
fn any_text_is_inert_when_escaped_and_comes_back_whole() {
    check(text(), |text| {
        let escaped = escape(&text);
        prop_assert!(escaped.bytes().all(|byte| (b' '..=b'~').contains(&byte)) && escaped.trim() == escaped);
        prop_assert!(!escaped.contains(RESERVED) && escaped.len() <= 3 * text.len());
        prop_assert!(unescape(&text).len() <= text.len());
        prop_assert_eq!(unescape(&escaped), text);
        Ok(())
    });
}

#[test]
fn any_stored_message_is_read_within_bounds_and_steers_no_server_when_it_is_stored_again() {
    check((block(), bytes()), |(block, payload)| read_every_way(&block, payload));
}

/// Work that grew with the square of the size would take minutes.
#[test]
fn so_is_a_huge_one() {
    const BLOCK: usize = LIMIT / 4;
    let names: String = (0..BLOCK / 10).map(|number| format!("{number}: 1\r\n")).collect();
    let repeats = ["a: 1\r\n", "\r\n", ":"].map(|line| line.repeat(BLOCK / line.len()));
    let values = ["%", "%ff", "Nats-"].map(|word| format!("{}: {}", headers::REASON, word.repeat(BLOCK / 5)));
    for lines in [names].into_iter().chain(repeats).chain(values) {
        read_every_way(format!("NATS/1.0\r\n{lines}").as_bytes(), "[".repeat(LIMIT).into()).unwrap();
    }
    assert_eq!(Note::parse(format!(r#"{{"new":{}"#, "[".repeat(LIMIT)).as_bytes()), Note::default());
}

#[test]
fn labels_are_refused_or_come_back_the_same_after_a_delay_a_death_and_a_replay() {
    check((labels(), text(), bytes()), |(mut labels, reason, payload)| {
        if let Err(error) = labels.check() {
            prop_assert!(matches!(error, Error::Invalid { setting: "id" | "header", .. }), "{}", error);
            return Ok(());
        }
        let mut job = Packet::job(payload.clone().into(), &labels, Some("token"));
        labels.headers.sort_by(|a, b| a.0.cmp(&b.0));
        prop_assert!(is_inert(&job));
        prop_assert_eq!(&Labels::of_job(&stored(&job)), &labels);

        job.keep_id();
        let moved = stored(&Packet::due_job(stored(&job).headers.as_ref(), job.payload).moved("due-1"));
        prop_assert_eq!((&Labels::of_job(&moved), reply_token(&moved)), (&labels, Some("token")));

        let letter = stored(&Packet::dead_letter(&moved, TAG, &Failure::new(Kind::Lost, &reason), LIMIT));
        let dead = listed(letter.clone());
        prop_assert_eq!((dead.failure.as_str(), dead.reason, dead.deliveries), ("lost", reason, 2));
        prop_assert_eq!(&Labels { id: dead.id, tenant: dead.tenant, headers: dead.headers }, &labels);

        let revived = Packet::revived(&letter.headers.unwrap_or_default(), letter.payload);
        let replayed = stored(&revived.moved("replay-1"));
        prop_assert_eq!((Labels::of_job(&replayed), replayed.payload), (labels, payload.into()));
        Ok(())
    });
}

fn count() -> impl Strategy<Value = usize> {
    prop_oneof![0..4_usize, any::<usize>(), Just(usize::MAX)]
}

fn note() -> impl Strategy<Value = Note> {
    (count(), text(), count(), any::<bool>(), any::<bool>()).prop_map(
        |(failed, reason, returned, alone, is_final)| Note { failed, reason, returned, alone, is_final },
    )
}

#[test]
fn a_note_reads_back_the_same_and_a_damaged_one_still_gives_its_job_a_standing() {
    let damage = (any::<prop::sample::Index>(), 0..4_usize, bytes());
    check((note(), damage, count(), count()), |(note, (at, cut, patch), deliveries, attempts)| {
        let mut json = Vec::from(to_json(&note).unwrap());
        prop_assert_eq!(&Note::parse(&json), &note);

        let at = at.index(json.len());
        json.splice(at..json.len().min(at + cut), patch);
        let mut damaged = Note::parse(&json);
        prop_assert!(damaged.reason.len() <= json.len() && damaged.attempt(deliveries) >= 1);
        damaged.give_back();
        let is_spent = damaged.is_final || damaged.failed >= attempts;
        let standing = damaged.standing(deliveries, attempts);
        prop_assert!((standing == Standing::Failed) == is_spent && standing != Standing::Lost);
        Ok(())
    });
}

#[test]
fn a_delivery_s_subject_gives_its_tag_and_any_other_gives_a_harmless_one_or_none() {
    check((count(), any::<[u64; 2]>(), vec(text(), 0..12)), |(deliveries, [sequence, stored_at], tokens)| {
        let tag = Tag { key: Key { sequence, stored_at }, deliveries };
        let numbers = format!("{deliveries}.{sequence}.1.{stored_at}.0");
        for subject in [format!("$JS.ACK.s.c.{numbers}"), format!("$JS.ACK.d.a.s.c.{numbers}.more")] {
            prop_assert_eq!(Tag::parse(&subject), Some(tag));
        }
        let stray = Tag::parse(&format!("$JS.ACK.{}", tokens.join(".")));
        // A key becomes part of a note's subject.
        prop_assert!(stray.into_iter().chain([tag]).all(|tag| is_token(&tag.key.to_string())));
        Ok(())
    });
}
