# Each label is a class. A class called "plantation", if there is one, is sieved and has species.
classes: {}
