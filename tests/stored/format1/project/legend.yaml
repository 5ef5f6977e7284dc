classes:
  plantation: [oil palm, rubber]
  forest: [forest]
  other: [grass]
bare_soil: [grass]
