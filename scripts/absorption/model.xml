<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="absorption">
    <listOfCompartments>
      <compartment id="body" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="gut" compartment="body" initialAmount="100" hasOnlySubstanceUnits="true"/>
      <species id="blood" compartment="body" initialAmount="0" hasOnlySubstanceUnits="true"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="ka" value="1"/>
      <parameter id="clearance" value="2"/>
      <parameter id="volume" value="20"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="uptake" reversible="false">
        <listOfReactants><speciesReference species="gut"/></listOfReactants>
        <listOfProducts><speciesReference species="blood"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>ka</ci><ci>gut</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="elimination" reversible="false">
        <listOfReactants><speciesReference species="blood"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><divide/><apply><times/><ci>clearance</ci><ci>blood</ci></apply><ci>volume</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
