//! Ties each Rust struct to the schema struct of the same name, so that a field is listed once.

use capnp::traits::OwnedStruct;

use crate::{Decoder, Encoder};

pub(crate) trait Record: Sized {
    type Schema: OwnedStruct;

    fn write(&self, builder: <Self::Schema as OwnedStruct>::Builder<'_>, encoder: &mut Encoder);
    fn read(reader: <Self::Schema as OwnedStruct>::Reader<'_>, decoder: &mut Decoder) -> capnp::Result<Self>;
}

/// Declares structs whose fields are each `name: Type as kind`; the kinds are the arms of [`field!`].
macro_rules! records {
    ($file:ident: $($(#[$meta:meta])* $name:ident { $($field:ident: $type:ty as $kind:ident),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        pub struct $name {
            $(pub $field: $type,)*
        }

        pastey::paste! {
            #[allow(unused_variables, clippy::useless_conversion)]
            impl $crate::record::Record for $name {
                type Schema = $crate::schema::$file::[<$name:snake>]::Owned;

                #[inline]
                fn write(
                    &self,
                    mut builder: $crate::schema::$file::[<$name:snake>]::Builder<'_>,
                    encoder: &mut $crate::Encoder,
                ) {
                    $($crate::record::field!(write $kind, builder, encoder, $field, self.$field);)*
                }

                #[inline]
                fn read(
                    reader: $crate::schema::$file::[<$name:snake>]::Reader<'_>,
                    decoder: &mut $crate::Decoder,
                ) -> capnp::Result<Self> {
                    Ok(Self { $($field: $crate::record::field!(read $kind, reader, decoder, $field),)* })
                }
            }
        }
    )*};
}

/// Writes or reads one field.
macro_rules! field {
    (write $kind:ident, $builder:ident, $encoder:ident, $name:ident, $value:expr) => {
        pastey::paste! { $crate::record::field!(
            @write $kind, $builder, $encoder, [<set_ $name>], [<init_ $name>], [<init_ $name _object>], $value
        ) }
    };
    (read $kind:ident, $reader:ident, $decoder:ident, $name:ident) => {
        pastey::paste! { $crate::record::field!(
            @read $kind, $reader, $decoder, [<get_ $name>], [<has_ $name>], [<get_ $name _object>],
            [<has_ $name _object>]
        ) }
    };

    (@write scalar, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {
        $b.$set($v.into())
    };
    (@write choice, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {
        $b.$set($v)
    };
    (@write text, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {
        $b.$set(&*$v)
    };
    (@write data, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {
        $b.$set(&$v[..])
    };
    (@write record, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {
        $crate::record::Record::write(&$v, $b.reborrow().$init(), $e)
    };
    (@write optional, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {
        if let Some(inner) = &$v {
            $crate::record::Record::write(&**inner, $b.reborrow().$init(), $e)
        }
    };
    (@write value, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {
        match &$v {
            $crate::Value::Inline(blob) => $b.$set(&blob[..]),
            $crate::Value::Stored(object) => $crate::record::Record::write(object, $b.reborrow().$object(), $e),
        }
    };
    (@write scalars, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {{
        let mut list = $b.reborrow().$init($v.len() as u32);
        for (item, index) in $v.iter().zip(0..) {
            list.set(index, (*item).into());
        }
    }};
    (@write datas, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {{
        let mut list = $b.reborrow().$init($v.len() as u32);
        for (item, index) in $v.iter().zip(0..) {
            list.set(index, &item[..]);
        }
    }};
    (@write list, $b:ident, $e:ident, $set:ident, $init:ident, $object:ident, $v:expr) => {
        if !$v.is_empty() {
            let mut list = $b.reborrow().$init($v.len() as u32);
            for (item, index) in $v.iter().zip(0..) {
                $crate::record::Record::write(item, list.reborrow().get(index), $e);
            }
        }
    };

    (@read scalar, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        $r.$get().into()
    };
    (@read choice, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        $r.$get()?
    };
    (@read text, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        $r.$get()?.to_str()?.into()
    };
    (@read data, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        $r.$get()?.into()
    };
    (@read record, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        $crate::record::Record::read($r.$get()?, $d)?
    };
    (@read optional, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        if $r.$has() { Some(std::sync::Arc::new($crate::record::Record::read($r.$get()?, $d)?)) } else { None }
    };
    (@read value, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        if $r.$stored() {
            $crate::Value::Stored($crate::record::Record::read($r.$object()?, $d)?)
        } else {
            $crate::Value::from($r.$get()?)
        }
    };
    (@read scalars, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        $r.$get()?.iter().map(Into::into).collect()
    };
    (@read datas, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        $r.$get()?.iter().map(|item| item.map(Into::into)).collect::<capnp::Result<_>>()?
    };
    (@read list, $r:ident, $d:ident, $get:ident, $has:ident, $object:ident, $stored:ident) => {
        if $r.$has() {
            let list = $r.$get()?;
            // The reader's traversal limit has already held this length to the size of the frame.
            let mut items = Vec::with_capacity(list.len() as usize);
            for item in list {
                items.push($crate::record::Record::read(item, $d)?);
            }
            items
        } else {
            Vec::new()
        }
    };
}

pub(crate) use {field, records};
