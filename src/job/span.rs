//! The tracing span in which a job was sent. Without the feature there never is one, and these types are empty.

pub(crate) use self::implementation::{RunningSpan, SenderSpan};

#[cfg(feature = "tracing")]
mod implementation {
    use tracing::Span;
    use tracing::span::EnteredSpan;

    #[derive(Clone)]
    pub(crate) struct SenderSpan(Span);

    impl SenderSpan {
        #[inline]
        pub(crate) fn current() -> Option<Self> {
            tracing::dispatcher::has_been_set().then(Span::current).filter(|span| !span.is_none()).map(Self)
        }

        /// A span for one call, which follows from those of its jobs. Runs the subscriber.
        pub(crate) fn of_call(jobs: usize, senders: &[Self]) -> Option<Self> {
            let call = (!senders.is_empty())
                .then(|| tracing::info_span!(target: "actix_pool", parent: None, "gathered", jobs))?;
            senders.iter().for_each(|sender| _ = call.follows_from(&sender.0));
            Some(Self(call))
        }
    }

    /// A span on its worker. It moves in and out, since each clone is a call of the subscriber.
    pub(crate) enum RunningSpan {
        Outside(Span),
        Inside(EnteredSpan),
    }

    impl RunningSpan {
        pub(crate) fn new(span: SenderSpan) -> Self {
            Self::Outside(span.0)
        }

        /// Runs the subscriber.
        pub(crate) fn entered(self, inside: bool) -> Self {
            match self {
                Self::Outside(span) if inside => Self::Inside(span.entered()),
                Self::Inside(span) if !inside => Self::Outside(span.exit()),
                same => same,
            }
        }
    }
}

#[cfg(not(feature = "tracing"))]
mod implementation {
    #[derive(Clone)]
    pub(crate) enum SenderSpan {}

    impl SenderSpan {
        #[inline]
        pub(crate) fn current() -> Option<Self> {
            None
        }

        pub(crate) fn of_call(_jobs: usize, _senders: &[Self]) -> Option<Self> {
            None
        }
    }

    pub(crate) struct RunningSpan;

    impl RunningSpan {
        pub(crate) fn new(span: SenderSpan) -> Self {
            match span {}
        }

        pub(crate) fn entered(self, _inside: bool) -> Self {
            self
        }
    }
}
