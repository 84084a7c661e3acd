//! Users' text, made safe for a subject or a header.

use std::fmt::Write;

/// How the headers begin that the server acts on. Older servers find them even inside a value.
pub(super) const RESERVED: &str = "Nats-";

/// Whether `text` is safe as one token of a subject, and as part of a stream's name.
pub(super) fn is_token(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Percent-encodes whatever a header's value would lose, or the server might act on.
pub(super) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for (at, byte) in text.bytes().enumerate() {
        let plain = match byte {
            b'%' => false,
            b' ' => at != 0 && at != text.len() - 1,
            b'-' => !text.as_bytes()[..=at].ends_with(RESERVED.as_bytes()),
            _ => byte.is_ascii_graphic(),
        };
        if plain {
            escaped.push(byte.into());
        } else {
            let _ = write!(escaped, "%{byte:02X}");
        }
    }
    escaped
}

pub(super) fn unescape(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let hex = piece.get(..2).filter(|hex| hex.bytes().all(|digit| digit.is_ascii_hexdigit()));
        let coded = hex.and_then(|hex| u8::from_str_radix(hex, 16).ok());
        bytes.push(coded.unwrap_or(b'%'));
        bytes.extend(piece.bytes().skip(if coded.is_some() { 2 } else { 0 }));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaped_text_is_inert_and_comes_back_whole() {
        for (text, escaped) in [
            ("order-17: a b", "order-17: a b"),
            (" a\r\nb ", "%20a%0D%0Ab%20"),
            ("Nats-Rollup: all", "Nats%2DRollup: all"),
            ("5%41 é", "5%2541 %C3%A9"),
        ] {
            assert_eq!((escape(text).as_str(), unescape(escaped).as_str()), (escaped, text));
        }
        assert_eq!(unescape("100% %é%+1%"), "100% %é%+1%");
    }
}
