//! A map for task ids, which come and go nearly in order.

use rustc_hash::FxHashMap;

use crate::TaskId;

const PAGE: u64 = 32;

struct Page<T> {
    used: u32,
    entries: Box<[Option<T>]>,
}

/// Keeps neighbouring ids in one page, so that a flood of tasks stays in cache however many are queued.
pub struct IdMap<T> {
    pages: FxHashMap<u64, Page<T>>,
    /// One emptied page, so that a lone task allocates nothing.
    spare: Option<Page<T>>,
    len: usize,
}

impl<T> Default for IdMap<T> {
    fn default() -> Self {
        Self { pages: FxHashMap::default(), spare: None, len: 0 }
    }
}

impl<T> IdMap<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn get(&self, id: TaskId) -> Option<&T> {
        self.pages.get(&(id.0 / PAGE))?.entries[(id.0 % PAGE) as usize].as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, id: TaskId) -> Option<&mut T> {
        self.pages.get_mut(&(id.0 / PAGE))?.entries[(id.0 % PAGE) as usize].as_mut()
    }

    #[inline]
    pub fn insert(&mut self, id: TaskId, value: T) {
        let page = self.pages.entry(id.0 / PAGE).or_insert_with(|| {
            self.spare.take().unwrap_or_else(|| Page { used: 0, entries: (0..PAGE).map(|_| None).collect() })
        });
        if page.entries[(id.0 % PAGE) as usize].replace(value).is_none() {
            page.used += 1;
            self.len += 1;
        }
    }

    #[inline]
    pub fn remove(&mut self, id: TaskId) -> Option<T> {
        let page = self.pages.get_mut(&(id.0 / PAGE))?;
        let value = page.entries[(id.0 % PAGE) as usize].take()?;
        page.used -= 1;
        self.len -= 1;
        if page.used == 0 {
            self.spare = self.pages.remove(&(id.0 / PAGE));
        }
        Some(value)
    }

    /// Every entry, by ascending id.
    pub fn iter(&self) -> impl Iterator<Item = (TaskId, &T)> {
        let mut pages: Vec<_> = self.pages.iter().collect();
        pages.sort_unstable_by_key(|(number, _)| **number);
        pages.into_iter().flat_map(|(number, page)| {
            let entries = page.entries.iter().zip(0..PAGE);
            entries.filter_map(move |(entry, offset)| Some((TaskId(number * PAGE + offset), entry.as_ref()?)))
        })
    }
}
