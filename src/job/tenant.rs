//! Whose job it is.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, Hasher, RandomState};
use std::sync::{Arc, LazyLock};

use crate::policy::Share;

/// The hash of a tenant's name. Its key is random, since names come from outside. The default is the unnamed tenant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TenantId(pub(crate) u64);

#[derive(Clone, Default)]
pub(crate) struct Tenant {
    /// `None` for the unnamed tenant.
    pub(crate) name: Option<Arc<str>>,
    pub(crate) id: TenantId,
    /// Filled in when the job is sent.
    pub(crate) share: Share,
}

impl Tenant {
    pub(crate) const UNNAMED: &Self = &Self { name: None, id: TenantId(0), share: Share::weight(1) };

    pub(crate) fn named(name: &str) -> Box<Self> {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        if name.is_empty() {
            return Box::default();
        }
        let id = TenantId(HASHER.hash_one(name).max(1));
        Box::new(Self { name: Some(name.into()), id, share: Share::default() })
    }

    pub(crate) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }
}

/// A value for each tenant that needs one.
pub(crate) type TenantMap<V> = HashMap<TenantId, V, BuildHasherDefault<AlreadyHashed>>;

/// Removes a tenant, and gives back the memory that a crowd has left.
pub(crate) fn forget_tenant<V>(map: &mut TenantMap<V>, tenant: TenantId) -> Option<V> {
    let value = map.remove(&tenant);
    if map.capacity() > 64 && map.len() < map.capacity() / 8 {
        map.shrink_to(map.len() * 2);
    }
    value
}

#[derive(Default)]
pub(crate) struct AlreadyHashed(u64);

impl Hasher for AlreadyHashed {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, byte| hash.rotate_left(8) ^ u64::from(*byte));
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
