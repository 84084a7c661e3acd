//! The format's headers by name, and those that a job's sender chooses.

use async_nats::{HeaderMap, HeaderName, HeaderValue, Message};

use super::error::{Error, require};
use super::text::{RESERVED, unescape};

pub(super) const ID: &str = "Nats-Msg-Id";
pub(super) const SCHEDULE: &str = "Nats-Schedule";
pub(super) const VERSION: &str = "Actix-Pool-Version";
pub(super) const REPLY: &str = "Actix-Pool-Reply";
pub(super) const TENANT: &str = "Actix-Pool-Tenant";
pub(super) const FAILURE: &str = "Actix-Pool-Failure";
pub(super) const REASON: &str = "Actix-Pool-Reason";
pub(super) const DELIVERIES: &str = "Actix-Pool-Deliveries";
pub(super) const JOB_ID: &str = "Actix-Pool-Job-Id";
pub(super) const JOB_VERSION: &str = "Actix-Pool-Job-Version";
pub(super) const PAYLOAD_AT: &str = "Actix-Pool-Payload-At";

/// The most bytes in an id or a tenant's name.
const LONGEST_NAME: usize = 1024;

/// The most bytes in a sender's own headers. With the longest id and tenant, a dead letter has room for them.
const MOST_BYTES: usize = 8 * 1024;

/// What a sender says of a job, beside its message.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Labels {
    pub(super) id: Option<String>,
    pub(super) tenant: Option<String>,
    pub(super) headers: Vec<(String, String)>,
}

impl Labels {
    /// Refuses what would not come back the same, or what a server would act on.
    pub(super) fn check(&self) -> Result<(), Error> {
        let id_fits = self.id.as_ref().is_none_or(|id| (1..=LONGEST_NAME).contains(&id.len()));
        require(id_fits, "id", "use 1 to 1,024 bytes")?;
        let tenant_fits = self.tenant.as_ref().is_none_or(|name| name.len() <= LONGEST_NAME);
        require(tenant_fits, "tenant", "use at most 1,024 bytes")?;
        for (name, value) in &self.headers {
            let is_name = !name.is_empty() && name.parse::<HeaderName>().is_ok();
            require(is_name, "header", "use printable ASCII for a name, with no space or colon")?;
            require(
                is_users(name),
                "header",
                "a name must not begin with `Actix-Pool-`, or contain `Nats-`",
            )?;
            let is_value = value.trim() == value && !value.contains(char::is_control);
            require(
                is_value,
                "header",
                "a value must have no control character, and no space at either end",
            )?;
            require(!value.contains(RESERVED), "header", "a value must not contain `Nats-`")?;
        }
        let bytes: usize = self.headers.iter().map(|(name, value)| line_size(name, value)).sum();
        require(bytes <= MOST_BYTES, "header", "use at most 8 KiB for all of a job's headers")
    }

    /// Reads a job's labels, or a dead letter's. The headers come sorted by name, and a name's values in order.
    pub(super) fn read(headers: &HeaderMap, id: Option<&str>) -> Self {
        let users = lines(headers).filter(|(name, _)| is_users(name));
        let mut users = Vec::from_iter(users.map(|(name, value)| (name.to_owned(), value.to_owned())));
        users.sort_by(|a, b| a.0.cmp(&b.0));
        let id = get(headers, JOB_ID).or(id).filter(|id| !id.is_empty());
        Self { id: id.map(unescape), tenant: tenant(headers), headers: users }
    }

    pub(super) fn of_job(job: &Message) -> Self {
        job.headers.as_ref().map(|headers| Self::read(headers, get(headers, ID))).unwrap_or_default()
    }
}

/// The job's tenant. A name that is longer than a producer may make it is cut.
pub(super) fn tenant(headers: &HeaderMap) -> Option<String> {
    let mut name = unescape(get(headers, TENANT)?);
    name.truncate((0..=LONGEST_NAME).rev().find(|end| name.is_char_boundary(*end)).unwrap_or(0));
    Some(name).filter(|name| !name.is_empty())
}

/// Whether a header is neither the format's nor the server's.
pub(super) fn is_users(name: &str) -> bool {
    !name.starts_with("Actix-Pool-") && !name.contains(RESERVED)
}

/// Whether a delivery is as a consumer with `headers_only` makes it.
pub(super) fn is_stripped(job: &Message) -> bool {
    let size = || get(job.headers.as_ref()?, "Nats-Msg-Size");
    job.payload.is_empty() && size().is_some_and(|size| size != "0")
}

/// The first value of one of the format's headers.
pub(super) fn get<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    // A job has few headers, and a lookup would allocate its name.
    lines(headers).find(|line| line.0 == name).map(|line| line.1)
}

pub(super) fn lines(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    headers.iter().flat_map(|(name, values)| values.iter().map(move |value| (name.as_ref(), value.as_str())))
}

pub(super) fn line_size(name: &str, value: &str) -> usize {
    name.len() + ": \r\n".len() + value.len()
}

/// Adds a header, unless it is one that the protocol cannot carry.
pub(super) fn append(headers: &mut HeaderMap, name: &str, value: &str) {
    if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), value.parse::<HeaderValue>()) {
        headers.append(name, value);
    }
}

/// Reads a stored block of headers. A stream keeps any bytes, so a line that is no header is skipped.
pub(super) fn parse(block: &[u8]) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in
        String::from_utf8_lossy(block).lines().skip(1).filter_map(|line| line.split_once(':'))
    {
        append(&mut headers, name, value.trim());
    }
    headers
}
