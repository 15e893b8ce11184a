//! Records packed into one buffer, so that handing them to a store costs next to nothing.

/// Keys and values of up to 255 bytes each, back to back.
#[derive(Default)]
pub struct Records {
    bytes: Vec<u8>,
    lengths: Vec<[u8; 2]>,
}

/// Where a record lies in its buffer: the offset, then a byte for each length.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u64);

impl<'a> FromIterator<(&'a [u8], &'a [u8])> for Records {
    fn from_iter<I: IntoIterator<Item = (&'a [u8], &'a [u8])>>(pairs: I) -> Self {
        let mut records = Self::default();
        for (key, value) in pairs {
            records.push(key, value);
        }
        records
    }
}

impl Records {
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        let length = |part: &[u8]| u8::try_from(part.len()).expect("shapes stay under 256 bytes");
        self.lengths.push([length(key), length(value)]);
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.lengths.clear();
    }

    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Every key and value, with nothing between them.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether every key and every value has this length.
    pub fn all_parts_are(&self, length_bytes: u8) -> bool {
        self.lengths
            .iter()
            .all(|lengths| *lengths == [length_bytes; 2])
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = self.bytes.as_slice();
        self.lengths.iter().map(move |&[key_bytes, value_bytes]| {
            let (record, tail) = rest.split_at(usize::from(key_bytes) + usize::from(value_bytes));
            rest = tail;
            record.split_at(key_bytes.into())
        })
    }

    #[inline]
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().map(|(_, value)| value)
    }

    /// Copies of the records, in order, `length` to a part.
    pub fn parts(&self, length: usize) -> Vec<Self> {
        let mut rest = self.iter();
        (0..self.len().div_ceil(length))
            .map(|_| rest.by_ref().take(length).collect())
            .collect()
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        let mut offset = 0;
        self.lengths.iter().map(move |lengths| {
            let [key_bytes, value_bytes] = lengths.map(u64::from);
            let place = Place(offset << 16 | key_bytes << 8 | value_bytes);
            offset += key_bytes + value_bytes;
            place
        })
    }

    #[inline]
    pub fn at(&self, Place(place): Place) -> (&[u8], &[u8]) {
        let (key, rest) =
            self.bytes[(place >> 16) as usize..].split_at((place >> 8) as u8 as usize);
        (key, &rest[..place as u8 as usize])
    }
}
