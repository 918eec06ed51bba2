name: pvo
